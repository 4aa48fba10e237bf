"""Read Siemens' own Cartesian GRE and EPI scans, by translating them into MRD's terms as its converter would."""

import re
from pathlib import Path
from typing import Any

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from scipy.spatial.transform import Rotation

from mrdyn.checks import InputError
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.assembly import Acquisitions, assemble
from mrdyn.io.raw.mrd.header import Header
from mrdyn.io.raw.options import ReadOptions

OTHER_SEQUENCES = (
    "Only Pulseq scans and Siemens' own Cartesian gradient-echo and EPI scans are read; convert any other with "
    "siemens_to_ismrmrd."
)
# MRD's flag for each of Siemens' flags.
_FLAGS = {
    "NOISEADJSCAN": ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    "PHASCOR": ismrmrd.ACQ_IS_PHASECORR_DATA,
    "REFLECT": ismrmrd.ACQ_IS_REVERSE,
    "PATREFANDIMASCAN": ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING,
    "RTFEEDBACK": ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    "HPFEEDBACK": ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    "REFPHASESTABSCAN": ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
    "PHASESTABSCAN": ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    "SLICE_ACCEL_PHASCOR": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    "RETRO_DUMMYSCAN": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    "noname60": ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
}
# Siemens' name for each of MRD's counters.
_COUNTERS = {
    "kspace_encode_step_1": "Lin", "kspace_encode_step_2": "Par", "average": "Ave", "slice": "Sli",
    "contrast": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set", "segment": "Seg",
}  # fmt: skip
# The protocol's name for each of MRD's times of the readout trapezoid, in µs.
_RAMPS = {
    "rampUpTime": "alRegridRampupTime",
    "flatTopTime": "alRegridFlattopTime",
    "rampDownTime": "alRegridRampdownTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
}
# The codes in the protocol's fields.
_CARTESIAN = 1  # ucTrajectory
_THREE_DIMENSIONAL = 4  # ucDimension
_NO_RAMPS = 1  # alRegridMode: no ramp sampling
_TRAPEZOID = 2  # alRegridMode: ramp sampling under a trapezoid
_INTEGRATED_REFERENCE = 2  # ucRefScanMode: the calibration lines are acquired among the imaging lines

_CMRR_BANDS = 13  # the entry of sWipMemBlock.alFree in which the CMRR multiband sequence keeps its factor
_TICKS_PER_DAY = 34_560_000  # of 2.5 ms; the time stamps start again at midnight
_USUAL_READOUT_OVERSAMPLING = 2  # the factor that is assumed if the protocol gives none


def read_product(path: Path, measurements: list[dict[str, Any]], options: ReadOptions) -> RawData:
    """Read the file's last measurement, with the noise scans of any before it."""
    protocol = measurements[-1]["hdr"]
    _require_supported(protocol)
    earlier = [block for part in measurements[:-1] for block in part["mdb"] if block.is_flag_set("NOISEADJSCAN")]
    blocks = [*earlier, *measurements[-1]["mdb"]]
    images = [block for block in blocks if block.is_image_scan()]
    if not images:
        raise InputError("It holds no imaging readouts; give the scan itself.")
    heads = _heads(blocks, protocol["MeasYaps"]["sRXSPEC"]["alDwellTime"])
    header = _header(protocol, images[0].mdh)
    acquisitions = Acquisitions(
        heads=heads,
        header=lambda encoding: header,
        path_numbers=np.zeros(len(heads), int),
        stored=lambda number: np.zeros((heads["number_of_samples"][number], 0)),
        fetch=lambda numbers: [blocks[number].data for number in numbers],
    )
    return assemble(path, acquisitions, options)


def _require_supported(protocol: dict[str, Any]) -> None:
    """Refuse all but Cartesian gradient-echo and EPI sequences, and ramp sampling under anything but a trapezoid."""
    meas = protocol["Meas"]
    yaps = protocol["MeasYaps"]
    kinds = set(re.findall(r"[A-Z]{2}", str(meas.get("tScanningSequence"))))
    label = str(meas.get("tSequenceString"))
    is_gradient_echo = (
        kinds & {"GR", "EP"} and "SE" not in kinds and not re.match(r"\W*(epse|epir|ep_b|tfi|tgse)", label)
    )
    is_cartesian = _code(yaps["sKSpace"].get("ucTrajectory", _CARTESIAN)) == _CARTESIAN
    if not is_gradient_echo or not is_cartesian or _regrid_mode(meas) > _TRAPEZOID:
        raise InputError(f"Its sequence is {yaps['tSequenceFileName']}. {OTHER_SEQUENCES}")


def _regrid_mode(meas: dict[str, Any]) -> int:
    """Return the protocol's code for the kind of ramp sampling."""
    return next(iter(meas.get("alRegridMode", [])), _NO_RAMPS)


def _code(value: Any) -> int:
    """Return one of the protocol's codes as an integer; older software writes them as hexadecimal text."""
    return int(value, 0) if isinstance(value, str) else int(value)


def _header(protocol: dict[str, Any], first: Any) -> Header:
    """Translate the protocol into an MRD header. `first` is the header (MDH) of the first imaging readout."""
    meas = protocol["Meas"]
    yaps = protocol["MeasYaps"]
    space = yaps["sKSpace"]
    slab = yaps["sSliceArray"]["asSlice"][0]
    fov = [slab[name] / 1e3 for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")]
    is_volume = _code(space["ucDimension"]) == _THREE_DIMENSIONAL
    columns = space["lBaseResolution"]
    matrix = [columns, round(columns * fov[1] / fov[0]), space["lImagesPerSlab"] if is_volume else 1]
    phase_oversampling = space.get("dPhaseOversamplingForDialog") or 0
    slice_oversampling = space.get("dSliceOversamplingForDialog") or 0
    factors = [
        meas.get("flReadoutOSFactor") or _USUAL_READOUT_OVERSAMPLING,
        1 + phase_oversampling,
        1 + slice_oversampling if is_volume else 1,
    ]
    has_ramps = _regrid_mode(meas) == _TRAPEZOID
    is_integrated = _code(yaps.get("sPat", {}).get("ucRefScanMode", 1)) == _INTEGRATED_REFERENCE
    return Header(
        encoded_matrix=[round(size * factor) for size, factor in zip(matrix, factors)],
        encoded_fov=[length * factor for length, factor in zip(fov, factors)],
        matrix=matrix,
        fov=fov,
        centres=[int(first.CenterLin), int(first.CenterPar) if is_volume else 0],
        frames=yaps.get("lRepetitions", 0) + 1,
        trajectory="epi" if "EP" in meas["tScanningSequence"] else "cartesian",
        trajectory_parameters={name: float(meas[key][0]) for name, key in _RAMPS.items()} if has_ramps else {},
        echo_times=[time / 1e6 for time in yaps["alTE"][: yaps.get("lContrasts", 1)]],
        repetition_time=yaps["alTR"][0] / 1e6,
        echo_spacing=(meas.get("lEchoSpacing") or protocol["Config"].get("EchoSpacing_us") or 0) / 1e6,
        vendor="siemens",
        calibration_mode="embedded" if is_integrated else "separate",
        multiband_factor=_multiband_factor(yaps),
        slices=0 if is_volume else len(yaps["sSliceArray"]["asSlice"]),
    )


def _multiband_factor(yaps: dict[str, Any]) -> int:
    """Return the number of bands, from where Siemens' sequence or CMRR's keeps it."""
    free = yaps.get("sWipMemBlock", yaps.get("sWiPMemBlock", {})).get("alFree", [])
    is_cmrr = "cmrr_mbep2d" in yaps["tSequenceFileName"].lower() and len(free) > _CMRR_BANDS
    return max(yaps.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1), (is_cmrr and free[_CMRR_BANDS]) or 1)


def _flags(blocks: list[Any]) -> list[int]:
    """Translate each data block's flags into MRD's.

    The single-band lines of a multiband scan are its reference, unless the fully sampled lines for in-plane
    acceleration cover as many slices. Those two are acquired differently, and cannot be mixed.
    """
    names = [set(block.get_active_flags()) for block in blocks]
    in_plane, single_band = (
        {block.mdh.Counter.Sli for block, own in zip(blocks, names) if flag in own and "NOISEADJSCAN" not in own}
        for flag in ("PATREFSCAN", "SLICE_ACCEL_REFSCAN")
    )
    used, unused = "SLICE_ACCEL_REFSCAN", "PATREFSCAN"
    if len(in_plane) >= len(single_band):
        used, unused = unused, used
    table = _FLAGS | {used: ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, unused: ismrmrd.ACQ_IS_DUMMYSCAN_DATA}
    # A block with both flags is of the kind that is used.
    kept = (own - {unused} if used in own else own for own in names)
    return [sum({1 << (table[name] - 1) for name in own if name in table}) for own in kept]


def _heads(blocks: list[Any], dwell_times: list[int]) -> np.ndarray:
    """Translate each data block's header (MDH) into an MRD readout's. `dwell_times` are in ns, one for each echo."""
    heads = np.zeros(len(blocks), acquisition_header_dtype)
    parts = [block.mdh for block in blocks]
    heads["flags"] = _flags(blocks)
    heads["acquisition_time_stamp"] = np.unwrap([int(part.TimeStamp) for part in parts], period=_TICKS_PER_DAY)
    heads["scan_counter"] = np.arange(len(blocks))
    for name, key in (
        ("number_of_samples", "SamplesInScan"),
        ("active_channels", "UsedChannels"),
        ("center_sample", "CenterCol"),
    ):
        heads[name] = [getattr(part, key) for part in parts]
    heads["discard_pre"], heads["discard_post"] = np.array([(part.CutOff.Pre, part.CutOff.Post) for part in parts]).T
    for name, key in _COUNTERS.items():
        heads["idx"][name] = [getattr(part.Counter, key) for part in parts]
    heads["sample_time_us"] = np.take(dwell_times, heads["idx"]["contrast"], mode="clip") / 1e3
    places = [part.SliceData.SlicePos for part in parts]
    heads["position"] = [(place.Sag, place.Cor, place.Tra) for place in places]
    # The quaternion has its scalar first, and its matrix has the columns phase, read and slice, in LPS.
    quaternions = np.array([list(part.SliceData.Quaternion) for part in parts], float)
    is_set = quaternions.any(1)
    if is_set.any():
        directions = Rotation.from_quat(quaternions[is_set], scalar_first=True).as_matrix()
        for column, name in enumerate(("phase_dir", "read_dir", "slice_dir")):
            heads[name][is_set] = directions[:, :, column]
    return heads
