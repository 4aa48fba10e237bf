"""Tell the kinds of an MRD file's readouts apart by their flags."""

import ismrmrd
import numpy as np

from mrdyn.checks import InputError
from mrdyn.io.raw.mrd.sampling import has_flag

# A readout is of the first kind here for which it has a flag; one with none of these flags is an imaging readout.
_KINDS = {
    "noise": (ismrmrd.ACQ_IS_NOISE_MEASUREMENT,),
    "dummy": (ismrmrd.ACQ_IS_DUMMYSCAN_DATA,),
    "phase-correction": (ismrmrd.ACQ_IS_PHASECORR_DATA,),
    "navigator": (
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
        ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
        ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    ),
    "coil-correction": (ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,),
    "imaging": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,),
    "calibration": (ismrmrd.ACQ_IS_PARALLEL_CALIBRATION,),
}


def kinds_of(heads: np.ndarray) -> tuple[np.ndarray, int]:
    """The kind of each readout, and the encoding that is imaged: the lowest one that has imaging readouts.

    The imaging readouts of the other encodings are of the kind "other".
    """
    kinds = np.select([has_flag(heads, *flags) for flags in _KINDS.values()], list(_KINDS), "imaging")
    if not (kinds == "imaging").any():
        raise InputError("It holds no imaging readouts, only noise or calibration; give the scan itself.")
    space = int(heads["encoding_space_ref"][kinds == "imaging"].min())
    return np.where((kinds == "imaging") & (heads["encoding_space_ref"] != space), "other", kinds), space


def left_out_notes(kinds: np.ndarray, space: int) -> list[str]:
    """A note for each kind of readout that is not imaged."""
    counts = dict(zip(*np.unique(kinds, return_counts=True)))
    notes = [f"Only the readouts of encoding {space} are used."] if "other" in counts else []
    left_out = [kind for kind in _KINDS if kind in counts and kind != "imaging"]
    return notes + [f"{counts[kind]} {kind} readout(s) are left out of the images." for kind in left_out]
