"""Move and store records: dataclasses or named tuples of tensors, None, dicts of tensors and further records."""

import dataclasses
import typing
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, TypeVar

import torch
from torch import Tensor

_Record = TypeVar("_Record")


def map_tensors(function: Callable[[Tensor], Tensor], record: _Record) -> _Record:
    """A copy of `record` with `function` applied to each of its tensors."""
    value: Any = record
    if isinstance(value, Tensor):
        value = function(value)
    elif isinstance(value, dict):
        value = {name: map_tensors(function, part) for name, part in value.items()}
    elif _is_record(value):
        value = type(record)(**map_tensors(function, _fields(value)))
    return value


def to_device(record: _Record, device: torch.device) -> _Record:
    """The same record with its tensors on `device`."""
    return map_tensors(lambda tensor: tensor.to(device), record)


def stack_records(records: Sequence[_Record]) -> _Record:
    """One record whose tensors are those of `records`, stacked along a new first axis."""
    first: Any = records[0]
    parts: Sequence[Any] = records
    if isinstance(first, Tensor):
        first = torch.stack(list(parts))
    elif _is_record(first):
        first = type(records[0])(
            **{name: stack_records([_fields(part)[name] for part in parts]) for name in _fields(first)}
        )
    return first


def unstack_record(record: _Record, count: int) -> list[_Record]:
    """The inverse of `stack_records`, for a first axis of length `count`. The tensors are views."""
    return [map_tensors(itemgetter(index), record) for index in range(count)]


def as_tree(record: Any) -> Any:
    """A record as nested dicts, which `storage.save_tree` can write."""
    if _is_record(record):
        return {name: as_tree(part) for name, part in _fields(record).items()}
    return record


def from_tree(kind: type[_Record], tree: dict[str, Any]) -> _Record:
    """The inverse of `as_tree`. The annotations of `kind` say which fields are records themselves."""
    annotations = typing.get_type_hints(kind)
    fields = {}
    for name, value in tree.items():
        options = (annotations[name], *typing.get_args(annotations[name]))
        nested: Any = next(filter(_is_record, options), None)
        fields[name] = value if nested is None or value is None else from_tree(nested, value)
    return kind(**fields)


def _is_record(value: object) -> bool:
    """Whether `value` is a dataclass or a named tuple, or the type of one."""
    return dataclasses.is_dataclass(value) or hasattr(value, "_asdict")


def _fields(record: Any) -> dict[str, Any]:
    return vars(record) if dataclasses.is_dataclass(record) else record._asdict()
