"""A dataclass that cannot be changed, and that Lightning can still carry in a batch."""

from dataclasses import FrozenInstanceError

from torch import Tensor


class ReadOnly:
    """Like `frozen=True`, except that a field may be given the value that it has already.

    Lightning rebuilds every dataclass in a batch field by field, and refuses one that is frozen.
    """

    def __setattr__(self, name: str, value: object) -> None:
        held = vars(self).setdefault(name, value)
        if held is not value and (isinstance(held, Tensor) or held != value):
            raise FrozenInstanceError(f"cannot assign to field {name!r}; make a new {type(self).__name__}")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"cannot delete field {name!r}")
