"""Write a job's results as BIDS derivatives, one block at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from mrdyn.io.derivatives import Column, Derivatives, write_table
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.nifti import write_nifti
from mrdyn.maps.distortion import UNDISTORTED
from mrdyn.workflow.job import Job, Output, Table
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.results import Results

_Part = tuple[int, int, np.ndarray]


def write_outputs(job: Job, results: Results, remarks: Remarks, derivatives: Derivatives) -> None:
    """Write every image and table of `job`, each with its sidecar."""
    for output in job.outputs:
        _write_image(job, output, results, remarks, derivatives)
    tables = list(job.tables(results, remarks))
    if columns := {name: column for give in job.confounds for name, column in give(results).items()}:
        tables.append(_confounds_table(columns, {"MotionEstimate": remarks.sidecar.get("MotionEstimate")}))
    for table in tables:
        path = derivatives.path("func", f"{table.name}.tsv")
        write_table(path, table.headings, table.values.tolist())
        derivatives.write_sidecar(path, dict(table.sidecar))


def _confounds_table(columns: Mapping[str, Column], sidecar: Mapping[str, Any]) -> Table:
    """The confounds table, whose sidecar describes each column and has the entries of `sidecar` too."""
    described = {name: {"Description": column.description, "Units": column.unit} for name, column in columns.items()}
    values = torch.stack([column.values.double().cpu() for column in columns.values()], 1)
    return Table("desc-confounds_timeseries", list(columns), values, described | dict(sidecar))


def _write_image(job: Job, output: Output, results: Results, remarks: Remarks, derivatives: Derivatives) -> None:
    extent = job.extent
    path = derivatives.path(output.datatype, f"{output.name}.nii.gz")
    is_series = results.scopes[output.result].by_block and (extent.frames > 1 or output.datatype == "func")
    repetition_time = extent.repetition_time if is_series else None
    parts = _cropped(_parts(output, results), extent.geometry)
    write_nifti(path, extent.geometry.cropped(), extent.frames if is_series else None, repetition_time, parts)

    sidecar: dict[str, Any] = {
        "RepetitionTime": repetition_time,
        "OrientationKnown": extent.geometry.oriented,
        "SkullStripped": False,
    }
    if output.name.endswith("_bold"):
        sidecar |= job.acquisition
    if output.name.endswith("map"):
        sidecar["MapSpace"] = UNDISTORTED  # as all are that come from k-space
    if output.datatype == "fmap" and not output.name.endswith("_mask"):
        sidecar["B0FieldIdentifier"] = "mrdyn" + output.name.split("_")[0].removeprefix("desc-")
    derivatives.write_sidecar(path, sidecar | dict(output.sidecar) | remarks.sidecar)


def _cropped(parts: Iterator[_Part], geometry: Geometry) -> Iterator[_Part]:
    """`parts` without the voxels that are only oversampling."""
    kept = geometry.kept or tuple(map(range, geometry.shape))
    window = (slice(None), *(slice(axis.start, axis.stop) for axis in kept[: geometry.grid.ndim]))
    slices = kept[2] if geometry.grid.ndim == 2 else range(1)
    return ((slices.index(index), first, values[window]) for index, first, values in parts if index in slices)


def _parts(output: Output, results: Results) -> Iterator[_Part]:
    """Each finished part of an image: its slice, its first frame, and its values `(frames, *grid.shape)`."""
    scope = results.scopes[output.result]
    if not scope.by_slice:
        good_slices = results.good_slices()
        for block in results.blocks if scope.by_block else results.blocks[:1]:
            values = output.values(results.load(output.result, block=block)).detach()
            values = values if scope.by_block else values[None]
            yield from ((index, block.start, values[:, index].numpy()) for index in good_slices)
        return
    for index in range(results.slices):
        if scope.by_block:
            for block, result in results.stream(output.result, index):
                yield index, block.start, output.values(result).detach().numpy()
        elif results.has(output.result, index):
            yield index, 0, output.values(results.load(output.result, index)).detach()[None].numpy()
