"""Atomic writes, and the one file format of our own: nested data in a safetensors file.

Tensors are stored under their path in the tree and everything else as JSON in the metadata, with the
file's kind and format version. Nothing is pickled, so opening a file runs no code from it.
"""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from mrdyn.checks import InputError, require_file

VERSIONS = {"network": 1, "checkpoint": 1, "training set": 1, "run piece": 2}


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only once it is complete and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # Two nodes that share a disk may have processes of one number, so the name is random.
    partial = path.with_name(f".partial-{secrets.token_hex(4)}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: Path, content: Any) -> None:
    """Write JSON atomically."""
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False) + "\n")


def digest(content: Any) -> str:
    """A short, stable name for JSON-like `content`."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:12]


def file_digest(path: Path) -> str:
    """A hash of every byte of a file."""
    require_file(path)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def save_tree(path: Path, kind: str, tree: Any) -> None:
    """Store nested dicts, lists and tuples of tensors, numbers and strings."""
    tensors: dict[str, Tensor] = {}

    def encode(node: Any, name: str) -> Any:
        if isinstance(node, Tensor):
            values = node.detach().resolve_conj().to("cpu", copy=True).contiguous()
            tensors[name] = torch.view_as_real(values) if values.is_complex() else values
            return {"complex" if values.is_complex() else "tensor": name}
        if isinstance(node, dict):
            return {"dict": [[key, encode(value, f"{name}/{key}")] for key, value in node.items()]}
        if isinstance(node, list | tuple):
            items = [encode(value, f"{name}/{index}") for index, value in enumerate(node)]
            return {"tuple" if isinstance(node, tuple) else "list": items}
        return node

    metadata = {"mrdyn": json.dumps({"kind": kind, "version": VERSIONS[kind], "tree": encode(tree, "")})}
    with atomic(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, metadata))
    tensors.clear()  # `encode` refers to itself, and would hold these copies until the next collection of cycles


def load_tree(path: Path, *kinds: str) -> Any:
    """Read what `save_tree` wrote, onto the CPU, if it is of one of `kinds`."""
    require_file(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["mrdyn"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        kind, version, tree = header["kind"], int(header["version"]), _decode(header["tree"], tensors)
    except Exception as error:
        raise InputError(
            f"{path} is damaged or is not a {' or '.join(kinds)} file of mrdyn (pickled files are never "
            "opened); give a file that mrdyn wrote."
        ) from error
    if kind not in kinds:
        raise InputError(f"{path} holds a {kind}; give a {' or '.join(kinds)} file.")
    if version > VERSIONS[kind]:
        raise InputError(f"{path} has format version {version}, from a newer mrdyn; upgrade mrdyn to read it.")
    return tree


def _decode(node: Any, tensors: dict[str, Tensor]) -> Any:
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag in ("tensor", "complex"):
        return tensors[content] if tag == "tensor" else torch.view_as_complex(tensors[content])
    if tag == "dict":
        return {key: _decode(value, tensors) for key, value in content}
    return {"list": list, "tuple": tuple}[tag](_decode(value, tensors) for value in content)
