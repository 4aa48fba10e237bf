"""Differentiable, field-corrected reconstruction of dynamic fMRI.

The names in `__init__.pyi` are the public interface; the subpackages are private, but for `training`. Names
load on first use, so that the commands can answer `--help` without importing torch.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
