"""The phase encoding of images, from their sidecar or from settings. It is never guessed."""

from typing import Any, NamedTuple

from mrdyn.checks import InputError
from mrdyn.io.images.nifti import Image
from mrdyn.io.remarks import MissingSettingsError
from mrdyn.io.text import parse_number
from mrdyn.maps.distortion import DISTORTED, UNDISTORTED, PhaseEncoding, axis_of

_DIRECTION_SETTING = "data.phase_encoding_direction=i|j|k|i-|j-|k-"
_TIME_SETTING = "data.total_readout_time=SECONDS"


class StatedEncoding(NamedTuple):
    """The `encoding` of some images, and the `entries` that state it in a sidecar."""

    encoding: PhaseEncoding
    entries: dict[str, Any]


def stated_encoding(image: Image, direction: str | None = None, total_time: float | None = None) -> StatedEncoding:
    """The phase encoding of `image`. A `direction`, or a `total_time` of the readout in s, overrules its sidecar."""
    direction = direction or str(image.sidecar.get("phaseencodingdirection") or "").strip()
    stated_times = [key for key in ("totalreadouttime", "effectiveechospacing") if _is_stated(image.sidecar.get(key))]
    missing = {}
    if not _is_stated(direction):
        missing["PhaseEncodingDirection"] = _DIRECTION_SETTING
    if total_time is None and not stated_times:
        missing["TotalReadoutTime"] = _TIME_SETTING
    if missing:
        raise MissingSettingsError(f"No sidecar states {' or '.join(missing)}", list(missing.values()))
    # An image that was cropped since has fewer voxels than lines.
    lines = round(image.stated("ReconMatrixPE") or image.values.shape[axis_of(direction)])
    if total_time is None:
        key = stated_times[0]
        total_time = parse_number(image.sidecar[key], f"The sidecar's {key}")
        total_time *= 1 if key == "totalreadouttime" else lines - 1
    encoding = PhaseEncoding.from_bids(direction, total_time, lines)
    entries = {
        "PhaseEncodingDirection": direction.lower(),
        "EffectiveEchoSpacing": round(total_time / (lines - 1), 9),
        "TotalReadoutTime": round(total_time, 9),
    }
    return StatedEncoding(encoding, entries)


def space_of_maps(image: Image, direction: str | None = None, total_time: float | None = None) -> dict[str, Any]:
    """The sidecar's entries for a map that is fitted to images as they were acquired. The arguments are as above.

    Images that say nothing of their sequence may be distorted, and so count as that.
    """
    sequence = str(image.sidecar.get("scanningsequence", "")).upper()
    try:
        entries = stated_encoding(image, direction, total_time).entries
    except InputError:
        entries = None
    is_gre = "EP" not in sequence and ("GR" in sequence or (entries is None and "echotime1" in image.sidecar))
    if is_gre or image.sidecar.get("b0corrected") is True:
        return {"MapSpace": UNDISTORTED}
    return {"MapSpace": DISTORTED, "AcquiredPhaseEncoding": entries}


def encoding_of_distorted_map(image: Image) -> PhaseEncoding | None:
    """The phase encoding under which a map was measured, if its sidecar states one and the distorted space."""
    acquired = image.sidecar.get("acquiredphaseencoding")
    if image.sidecar.get("mapspace") != DISTORTED or not isinstance(acquired, dict):
        return None
    return stated_encoding(image._replace(sidecar={key.lower(): value for key, value in acquired.items()})).encoding


def _is_stated(value: object) -> bool:
    return value is not None and str(value).strip().lower() not in ("", "n/a")
