"""Find the methods. Each is a module here that has a `METHOD`, or a package whose module `method` has one."""

import importlib
import pkgutil

from mrdyn import methods
from mrdyn.workflow.request import Method


def all_methods() -> dict[str, Method]:
    """Every method, by name."""
    names = [f"{found.name}.method" if found.ispkg else found.name for found in pkgutil.iter_modules(methods.__path__)]
    modules = [importlib.import_module(f"{methods.__name__}.{name}") for name in names]
    return {module.METHOD.settings.name: module.METHOD for module in modules if hasattr(module, "METHOD")}
