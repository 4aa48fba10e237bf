"""Read ISMRMRD (MRD) raw data."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
from numpy.lib.recfunctions import repack_fields

from mrdyn.checks import InputError
from mrdyn.io.guards import reading, require_within
from mrdyn.io.raw.data import RawData
from mrdyn.io.raw.mrd.assembly import Acquisitions, assemble
from mrdyn.io.raw.mrd.header import parse_header
from mrdyn.io.raw.options import ReadOptions

_RECORDS_PER_READ = 16  # readouts that are in memory at once while the headers are collected
# The fields of a readout's header that are kept.
_FIELDS = (
    "flags scan_counter acquisition_time_stamp number_of_samples active_channels discard_pre discard_post "
    "center_sample encoding_space_ref trajectory_dimensions sample_time_us position read_dir phase_dir slice_dir idx"
)


def read_mrd(path: Path, options: ReadOptions) -> RawData:
    """Read the headers and trajectories of an MRD file; its k-space is read when asked for."""
    with reading(path, "an MRD file"), h5py.File(path, "r") as file:
        group = _find_group(file, options.group)
        xml = group["xml"][()].item() if group["xml"].shape else group["xml"][()]
        dataset = group["data"]
        heads, path_numbers, paths = _index(dataset)

        def stored(number: int) -> np.ndarray:
            head = heads[number]
            return paths[path_numbers[number]].reshape(head["number_of_samples"], head["trajectory_dimensions"])

        acquisitions = Acquisitions(
            heads, partial(parse_header, xml), path_numbers, stored, partial(_fetch, path, dataset.name)
        )
        return assemble(path, acquisitions, options)


def _find_group(file: h5py.File, name: str | None) -> h5py.Group:
    """Return the HDF5 group that holds the k-space: the one named, else "dataset", else the only one."""
    nodes = {key: node for key, node in file.items() if isinstance(node, h5py.Group)} | {"/": file}
    if name is not None and name in file:
        nodes = {name: file[name]}
    raw = [key for key, node in nodes.items() if "xml" in node and isinstance(node.get("data"), h5py.Dataset)]
    if not raw:
        has_images = any("image" in key.lower() for node in nodes.values() for key in node)
        raise InputError(
            f"It holds {'only reconstructed images and ' if has_images else ''}no MRD k-space; "
            "give the raw file from the scanner's converter."
        )
    if name not in raw and (name is not None or (len(raw) > 1 and "dataset" not in raw)):
        raise InputError(f"Its k-space is in the group(s) {', '.join(raw)}; choose one with data.group.")
    return nodes[name or ("dataset" if "dataset" in raw else raw[0])]


def _index(dataset: h5py.Dataset) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the readouts' headers, each readout's index into the distinct stored trajectories, and those, flat."""
    require_within("readouts", len(dataset))
    if dataset.id.get_storage_size() < len(dataset):
        raise InputError(f"It claims {len(dataset)} readouts that it does not store; export it again.")
    if not len(dataset):
        raise InputError("It holds no readouts; export the scan again.")
    blocks: list[np.ndarray] = []
    numbers: list[int] = []
    distinct: dict[bytes, int] = {}
    # Whole records are read, a few at a time: asking HDF5 for the headers alone leaks the samples' memory.
    for start in range(0, len(dataset), _RECORDS_PER_READ):
        records = dataset[start : start + _RECORDS_PER_READ]
        blocks.append(repack_fields(records["head"][_FIELDS.split()]))
        numbers += [distinct.setdefault(np.asarray(k, np.float32).tobytes(), len(distinct)) for k in records["traj"]]
    return np.concatenate(blocks), np.array(numbers), [np.frombuffer(k, np.float32) for k in distinct]


def _fetch(path: Path, name: str, numbers: np.ndarray) -> list[np.ndarray]:
    """Read the samples of some readouts, each `(coils, samples)`, from the HDF5 dataset of this `name`."""
    with h5py.File(path, "r") as file:
        records = file[name][numbers]
    return [
        np.asarray(data, np.float32).view(np.complex64).reshape(head["active_channels"], head["number_of_samples"])
        for head, data in zip(records["head"], records["data"])
    ]
