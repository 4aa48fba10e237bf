"""Drift, re-tuning, reversed maps and dropout through the public pipeline, and how the checks behave on clean runs."""

import argparse
import dataclasses
import itertools
import json
import math
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import torch
from torch import Tensor

from benchmarks.common import measured_head, print_headings, print_row, public_data, rms
from mrdyn import Scan, SimulatedScan, calibrate, reconstruct_series, reconstruct_static, simulate_scan
from mrdyn.calibration.reference import MEMORY_GIB, CalibrationSettings
from mrdyn.maps.smoothing import blur
from mrdyn.methods.fieldmapnet.images.correction import CorrectedBlock
from mrdyn.methods.fieldmapnet.images.job import image_job
from mrdyn.methods.fieldmapnet.settings import FieldMapNetSettings
from mrdyn.workflow.executor import run_in_memory
from mrdyn.workflow.given_map import with_checked_map
from mrdyn.workflow.opening import series_from_call
from mrdyn.workflow.request import Data, Request

SMALL = {"matrix": 64, "coils": 4, "slices": 2, "slice_spacing": 0.024, "slice_offset": 0.0, "frames": 10}
ORDINARY = {"breathing": 1.0, "drift": 0.0, "translation": 0.001, "rotation": 1.0}
READOUTS: dict[str, dict[str, Any]] = {
    "spiral-in": {},
    "spiral-out": {"direction": "out"},
    "EPI": {"direction": "epi", "echo_times": [0.03], "prior_echo_times": [0.03, 0.031, 0.0322]},
}


def field_error(maps: Tensor, simulated: SimulatedScan, offset: float = 0.0) -> float:
    """The root mean square over the brain, in Hz."""
    return rms((maps - simulated.truth.field_maps - offset)[simulated.truth.brain > 0.5])


def gre_map(simulated: SimulatedScan) -> Tensor:
    """A model of a GRE's map: the truth, blurred by half a voxel, with 0.7 Hz of noise."""
    true = simulated.truth.prior_field_map
    return blur(true, 0.5, 2) + 0.7 * torch.randn(true.shape, generator=torch.Generator().manual_seed(0))


def maps_from_images(simulated: SimulatedScan) -> Tensor:
    """What `method=fieldmapnet` makes of the true images at the echo time, at an SNR of 80."""
    truth, (echo_time,) = simulated.truth, simulated.scan.echo_times
    images = truth.magnetization * torch.exp(-echo_time * (truth.r2star + 2j * math.pi * truth.field_maps))
    noise = torch.randn(images.shape, dtype=images.dtype, generator=torch.Generator().manual_seed(0))
    images = images + noise * images[truth.brain > 0.5].abs().mean() * math.sqrt(2) / 80
    with tempfile.TemporaryDirectory() as folder:
        for name, values, unit in ("images", images, "arbitrary"), ("map", truth.field_maps[:, :1], "Hz"):
            volumes = np.ascontiguousarray(values.permute(2, 3, 0, 1).numpy())
            nibabel.save(nibabel.Nifti1Image(volumes, simulated.scan.affine), f"{folder}/{name}.nii")
            Path(folder, f"{name}.json").write_text(json.dumps({"EchoTime": echo_time, "Units": unit}))
        data = Data(phase=f"{folder}/images.nii", field_map=f"{folder}/map.nii")
        settings = FieldMapNetSettings(), data, CalibrationSettings(), None, MEMORY_GIB, torch.device("cpu")
        results, _ = run_in_memory(image_job(Request(*settings, lambda *_: None), None), False)
    blocks = [results.load(CorrectedBlock, 0, frames).distorted_maps for frames in results.blocks]
    return torch.cat(blocks).movedim(1, 0)


def drift(head: dict[str, str]) -> None:
    """The field's error without drift and with 60 Hz of it."""
    print_headings(["Field error (Hz)", "No drift", "60 Hz of drift"])
    for name, readout in READOUTS.items():
        scenes = [
            simulate_scan(protocol=SMALL | readout, physiology=ORDINARY | {"drift": hertz}, head=head)
            for hertz in (0.0, 60.0)
        ]
        maps = [reconstruct_series(scene.scan, calibrate(scene.prior)).field_maps for scene in scenes]
        print_row(name, *map(field_error, maps, scenes))
    print_row("images", *(field_error(maps_from_images(scene), scene) for scene in scenes))


def retuned(head: dict[str, str]) -> None:
    """The field's error after a change of the centre frequency and of the receiver's phase."""
    changes = [(0, 0), (0, 20), (25, 90), (-60, 180), (110, -45), (-150, 10), (200, 135)]
    print_headings(["Field error (Hz)", *(f"{hertz} Hz, {degrees}°" for hertz, degrees in changes)])
    for name in ("spiral-in", "spiral-out"):
        simulated = simulate_scan(protocol=SMALL | READOUTS[name], physiology=ORDINARY, head=head)
        scan, calibration, errors = simulated.scan, calibrate(simulated.prior), []
        kspace = torch.stack([scan.kspace(slice_index=index) for index in range(scan.slices)])
        for hertz, degrees in changes:
            change = torch.exp(1j * (math.radians(degrees) - math.tau * hertz * scan.trajectories[0].times))
            changed = Scan(scan.grid, scan.trajectories, kspace * change.to(kspace), affine=scan.affine)
            errors.append(field_error(reconstruct_series(changed, calibration).field_maps, simulated, hertz))
        print_row(name, *errors)


def clean_scenes(head: dict[str, str]) -> Iterator[tuple[str, SimulatedScan]]:
    """24 runs with nothing wrong: simulated heads at 3 T and 7 T and a measured one, some moving by 5 mm and 5°."""
    heads = {"3 T": ({}, 3.0), "3 T, high": ({}, 3.0), "7 T": ({}, 7.0), "measured": (head, 3.0)}
    for number, (kind, name, snr) in enumerate(itertools.product(heads, READOUTS, (15.0, 80.0))):
        millimetres = (0.2, 2.0, 5.0)[(number + number // 6) % 3]
        protocol = {"snr": snr, "field_strength": heads[kind][1], "slice_offset": 0.04 * ("high" in kind), "frames": 8}
        physiology = {"breathing": 3.0, "drift": 5.0, "translation": millimetres / 1e3, "rotation": millimetres}
        simulated = simulate_scan(
            seed=100100 + number, protocol=SMALL | READOUTS[name] | protocol, physiology=physiology, head=heads[kind][0]
        )
        yield f"{kind}, {name}, SNR {snr:g}, {millimetres:g} mm", simulated


def clean(head: dict[str, str]) -> None:
    """What the checks say of clean runs, and what `sign=auto` chooses for a right map and for a reversed one."""
    print_headings(["Scene", "Frames marked", "Right map", "Reversed map", "Correlation", "Warnings and corrections"])
    for name, simulated in clean_scenes(head):
        calibration = calibrate(simulated.prior)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            series = reconstruct_series(simulated.scan, calibration)
        said = [str(one.message) for one in caught] + [note for note in series.notes if "is corrected" in note]
        choices = []
        for sign in (1, -1):
            opened = series_from_call(simulated.scan, calibration, None)
            reference = dataclasses.replace(opened.reference, field_map=sign * gre_map(simulated), finished=())
            remarks = with_checked_map(dataclasses.replace(opened, reference=reference), chooses_sign=True).remarks
            said += [text for text in remarks.warnings if "shifted" in text]
            said += [note for note in remarks.notes if "is corrected" in note]
            cannot_tell = any("cannot tell" in warning for warning in remarks.warnings)
            choices.append("cannot tell" if cannot_tell else remarks.sidecar["FieldMapSign"])
        correlation = -remarks.sidecar["FieldMapSignEvidence"]["correlation"]
        print_row(name, len(series.bad_frames), *choices, correlation, "; ".join(text[:70] for text in said))


def dropout(head: dict[str, str]) -> None:
    """The magnitude's error against the true maps on a slab over the sinuses, without and with a GRE's map."""
    print_headings(["Magnitude error (%)", "Prior", "Prior and GRE", "Taken off", "Taken off, without the end slices"])
    for tesla in (3.0, 7.0):
        slab = {"slices": 10, "slice_spacing": 0.003, "slice_offset": -0.012, "coils": 4, "field_strength": tesla}
        simulated = simulate_scan(
            seed=100007, protocol=slab, physiology={"breathing": 1.0, "translation": 0.003, "rotation": 3.0}
        )
        brain, errors, inner = simulated.truth.brain > 0.5, [], []
        for calibration in calibrate(simulated.prior), calibrate(simulated.prior, field_map=gre_map(simulated)):
            images = reconstruct_series(simulated.scan, calibration).images[:, :, 0].abs()
            with_true_maps = calibration.with_maps(field_map=simulated.truth.field_maps)
            right = reconstruct_static(simulated.scan, with_true_maps).images[:, :, 0].abs()
            errors.append(100 * rms((images - right)[brain]) / rms(right[brain]))
            inner.append(rms((images - right)[1:-1][brain[1:-1]]))
        print_row(f"{tesla:g} T", *errors, *(f"{1 - after / before:.0%}" for before, after in (errors, inner)))


def main() -> None:
    tables = {table.__name__: table for table in (drift, retuned, clean, dropout)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=list(tables))
    parser.add_argument("--subject", choices=["sub-01", "sub-02"], default="sub-01", help="limits were set on sub-02")
    arguments, data = parser.parse_args(), public_data()
    if data is None:
        return
    scale: dict[str, Any] = {"field_scale": 0.3} if arguments.subject == "sub-02" else {}
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tables[arguments.table](measured_head(data, arguments.subject) | scale)


if __name__ == "__main__":
    main()
