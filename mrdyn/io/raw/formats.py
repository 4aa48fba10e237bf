"""Choose the reader for a raw-data file."""

from pathlib import Path

from mrdyn.checks import InputError, require_file
from mrdyn.io.array_files import ARRAY_SUFFIXES
from mrdyn.io.guards import reading
from mrdyn.io.raw.arrays import read_arrays
from mrdyn.io.raw.bands import check_band_options
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.fastmri import is_fastmri, read_fastmri
from mrdyn.io.raw.fov_shift import with_fov_shift
from mrdyn.io.raw.gradient_delay import with_gradient_delay
from mrdyn.io.raw.mrd.reader import read_mrd
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.siemens.twix import read_siemens
from mrdyn.io.raw.skipping import skipping
from mrdyn.io.raw.zero_fill import without_zero_fill
from mrdyn.io.remarks import Doubt
from mrdyn.sampling.trajectory import coverage

MRD_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd")
_FOR_ARRAYS = ("variable", "axes", "trajectory", "trajectory_variable")
_FOR_PULSEQ = ("sequence", "soft_delays")
_FOR_EPI = ("echo_spacing", "multiband_factor", "caipi_shift")
_UNUSED = {
    read_mrd: (*_FOR_ARRAYS, *_FOR_PULSEQ),
    read_arrays: (*_FOR_PULSEQ, "group", "camera_axes", "apply_fov_shift"),
    read_fastmri: (*_FOR_ARRAYS, *_FOR_PULSEQ, *_FOR_EPI, "trajectory_unit", "group", "camera_axes"),
    read_siemens: (*_FOR_ARRAYS, "trajectory_unit", "group", "camera_axes", "apply_fov_shift"),
}
_READERS = {
    **dict.fromkeys(MRD_SUFFIXES, read_mrd),
    **dict.fromkeys(ARRAY_SUFFIXES, read_arrays),
    ".dat": read_siemens,
}


def read_scan(path: Path, options: ReadOptions, *, least_coverage: float = 0.05) -> RawData:
    """Open raw data of any format, and refuse a trajectory that cannot belong to its grid."""
    require_file(path)
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path} is not raw data of a known format; give one of {', '.join(_READERS)}.")
    check_band_options(options)
    reader = _READERS[path.suffix.lower()]
    if reader is read_mrd and is_fastmri(path):
        reader = read_fastmri
    scan = reader(path, options)
    with reading(path, "raw data"):
        scan = with_gradient_delay(without_zero_fill(scan), options.gradient_delay)
        scan = with_fov_shift(scan, options.apply_fov_shift)
    if scan.is_conjugate:
        cause = "Siemens records" if options.conjugate is None else "data.conjugate says that it holds"
        scan.remarks.append(f"{cause} the complex conjugate of our signal model, so the data is conjugated.")
    # Not an error, since a series and its prior share their options and may differ in format.
    unused = [f"data.{name}" for name in _UNUSED[reader] if getattr(options, name) != getattr(ReadOptions(), name)]
    if unused:
        scan.remarks.append(Doubt(f"{path.name} is read without {', '.join(unused)}, which its format does not use."))
    require_coverage(scan, least_coverage)
    return skipping(scan, options.skip_frames)


def require_coverage(scan: RawData, least: float) -> None:
    """Refuse a file whose trajectory reaches less than the share `least` of its grid's k-space, or far beyond it."""
    share = coverage(scan.geometry.grid, scan.trajectories[0].k)
    if not least <= share <= 1.5:
        raise InputError(
            f"{scan.path}: The trajectory reaches {share:.3g} times the edge of the grid's k-space, far "
            f"{'inside' if share < 1 else 'outside'} it; check data.trajectory_unit, data.matrix and data.fov."
        )
