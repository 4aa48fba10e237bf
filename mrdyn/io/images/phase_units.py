"""The unit and the sign of a stored phase."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.images.nifti import Image
from mrdyn.io.remarks import Doubt

_VENDORS_WITH_RISING_PHASE = ("siemens", "philips")  # their phase rises with the field, as fMRIPrep also assumes
_INTEGER_PI = 4096  # the integer that stands for pi in Siemens' phase images


class PhaseUnit(NamedTuple):
    """A stored value times `scale`, plus `offset`, is in radians."""

    scale: float = 1.0
    offset: float = 0.0

    def to_radians(self, values: np.ndarray) -> np.ndarray:
        """Convert stored values."""
        return values * self.scale + self.offset


def phase_sign(vendor: str, is_ours: bool, given: int | None) -> tuple[int, list[str]]:
    """Return the sign that brings the phase into mrdyn's convention, and a remark on how it was chosen.

    The user's `given` sign comes first, then a sidecar that mrdyn wrote (`is_ours`), then the vendor's convention.
    """
    known = None
    if is_ours:
        known = 1
    elif vendor.lower().startswith(_VENDORS_WITH_RISING_PHASE):
        known = -1
    sign = given or known or 1
    taken = f"The phase is taken to {'fall' if sign > 0 else 'rise'} with time where the field is positive"
    if given and known == -given:
        return sign, [
            Doubt(f"{taken}, as sign={given} says; its sidecar implies the opposite, so consider leaving sign unset.")
        ]
    if given:
        return sign, [f"{taken}, as sign={given} says."]
    if is_ours:
        return sign, [f"{taken}, as mrdyn writes it."]
    if known:
        return sign, [f"{taken}, as {vendor} stores it."]
    cause = f"the convention of {vendor} is not known" if vendor else "no sidecar names the Manufacturer"
    return sign, [
        Doubt(f"{taken}, since {cause}; a map must be positive above the nasal cavity, or else needs sign=-1.")
    ]


def phase_unit(image: Image, path: Path, vendor: str) -> tuple[PhaseUnit, list[str]]:
    """Return the unit of a phase image, and remarks on how it was inferred.

    Wrapped phase fills exactly one turn, so its range reveals its scale even if the sidecar says otherwise.
    """
    values = image.values[np.isfinite(image.values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    peak = max(high, -low)
    is_whole = bool((values == values.round()).all())
    steps = np.concatenate([np.abs(np.diff(image.values, axis=axis)).ravel() for axis in range(3)])
    wraps = bool((steps > 0.9 * (high - low)).any())
    read_as = f"The phase in {path.name} is read as"

    def integers(top: float, is_signed: bool) -> PhaseUnit:
        """A scanner's integers, where 0 (or -`top`) to `top` - 1 stands for -pi to pi."""
        return PhaseUnit(math.pi / top) if is_signed else PhaseUnit(math.tau / top, -math.pi)

    # Unwrapped phase in radians may span more than a turn, but then it neither wraps nor runs to thousands.
    could_be_radians = high - low < 2 * math.pi + 1e-3 or not (is_whole or wraps or peak > 1000)
    says_radians = str(image.sidecar.get("units", "")).lower() in ("rad", "radian", "radians")
    spans_two_pi = 0.95 < (high - low) / (2 * math.pi) < 1.0002
    if low == high or (says_radians and could_be_radians) or (spans_two_pi and not is_whole):
        return PhaseUnit(), []
    # dcm2niix doubles Siemens' 0 to 4095 as it makes them signed, so values that are all even count as signed.
    is_signed = low < 0 or (is_whole and not (values % 2).any())
    if is_whole and 7 < peak <= _INTEGER_PI and vendor.lower().startswith("siemens"):
        return integers(_INTEGER_PI, is_signed), [f"{read_as} integers, with {_INTEGER_PI} standing for pi."]
    if 342 < high - low <= 360.01 and (low >= 0 or peak <= 180.01) and (wraps or not is_whole):
        return PhaseUnit(math.pi / 180), [f"{read_as} degrees."]
    top = 2.0 ** round(math.log2(peak))
    if top >= (8 if is_whole else 2048) and 0.99 < peak / top < 1.001 and (wraps or top >= _INTEGER_PI):
        return integers(top, low < 0), [f"{read_as} integers, with {top:.0f} standing for pi."]
    if wraps:
        # As with the scanners' integers, an unsigned range stands for -pi to pi.
        unit = PhaseUnit(math.tau / (high - low), -math.pi * (high + low) / (high - low))
        return unit, [f"The phase in {path.name} wraps between {low:.4g} and {high:.4g}, which is read as -pi to pi."]
    if is_whole and 7 < peak <= _INTEGER_PI:
        span = f"{-_INTEGER_PI if is_signed else 0} to {_INTEGER_PI}"
        return integers(_INTEGER_PI, is_signed), [
            Doubt(f"{read_as} integers with {span} for -pi to pi, as Siemens has it; with no wrap, that is a guess.")
        ]
    raise InputError(
        f"The phase in {path} runs from {low:.4g} to {high:.4g} and never wraps, so its unit is unknown; "
        'convert it to radians and put {"Units": "rad"} in its JSON sidecar.'
    )
