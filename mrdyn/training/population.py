"""Examples from simulated subjects."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.reference import MEMORY_GIB, Reference
from mrdyn.calibration.slices import calibrate_slices
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.maps.support import extend_map
from mrdyn.motion.rigid import Stack
from mrdyn.motion.splines import spline_of
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.records import to_device
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.spirals import spiral
from mrdyn.simulation.head import Head, Tissue
from mrdyn.simulation.physiology import Course
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Protocol
from mrdyn.training.examples import (
    HOST,
    IMAGING,
    Example,
    make_example,
    moved_to,
    operator_of,
    readout_of,
    slab_examples,
)
from mrdyn.training.settings import Population
from mrdyn.workflow.raw_series import RawSeries

_HEIGHTS = (-0.042, 0.05)  # m from the brain's centre: the slices that hold brain
_ECHO_OFFSETS = (0.0, 0.001, 0.0022)  # s, as in the paper
_LONGEST_READOUT = 0.03  # s


def simulate_subject(population: Population, index: int, labels: str, device: torch.device = HOST) -> list[Example]:
    """One example for each slice of subject `index`. It is simulated on the host and reconstructed on `device`."""
    seed = population.first_seed + index
    random = np.random.default_rng(seed)
    protocol = _draw_protocol(population, random, labels)
    scanner = Scanner(Head(seed, protocol.field_strength), protocol, seed)
    if population.adjacent:
        return _slab_examples(scanner, _draw_course(population, random), device)
    clean = None
    if labels == "images":
        clean = Scanner(scanner.head, dataclasses.replace(protocol, undersampling=1.0, snr=0.0), seed)
    examples = []
    for part in range(protocol.slices):
        course = _draw_course(population, random)
        if labels not in ("images", "samples"):
            examples.append(_field_example(scanner, part, course, labels, random, device))
        else:
            examples.append(_image_example(scanner, clean, part, course, device))
    return examples


def _slab_examples(scanner: Scanner, course: Course, device: torch.device) -> list[Example]:
    """Of all but the end slices, into which the head moves from where no prior was acquired."""
    slices = range(scanner.protocol.slices)
    kspace, truths = zip(*(scanner.series(part, course) for part in slices))
    echoes, at_rest = zip(*(scanner.prior(part) for part in slices))
    prior_kspace = torch.stack(echoes)[:, None]
    scan = raw_data(Scan(scanner.grid, scanner.trajectories, torch.stack(kspace), affine=scanner.affine))
    prior = raw_data(Scan(scanner.grid, scanner.prior_trajectories, prior_kspace, affine=scanner.affine))
    examples = [moved_to(HOST, part) for part in slab_examples(RawSeries(scan, Reference(prior, device)))]
    volume = torch.stack([tissue.field_map for tissue in at_rest], -1)
    stack, spline = Stack(tuple(volume.shape), scanner.affine, volume), spline_of(volume[None])
    poses = course.poses * torch.tensor([1e-3] * 3 + [1.0] * 3)
    for part, example, truth in zip(slices, examples, truths):
        # The label is the true change. A network that is asked to mend the prior's own error invents large ones.
        before = stack.moved(spline, torch.cat([poses, 0 * poses]), part)[0]
        pairs = zip(truth.field_map.repeat(2, 1, 1) - before, (truth.magnetization != 0).repeat(2, 1, 1))
        example["field_maps"] = example["prior_field_map"] + torch.stack([extend_map(*pair) for pair in pairs])
        # The scalp counts too, since its blur reaches into the brain.
        example["brain"] = (truth.magnetization.abs() > 0.1).all(0)
    return examples[1:-1]


def _field_example(
    scanner: Scanner, part: int, course: Course, labels: str, random: np.random.Generator, device: torch.device
) -> Example:
    (prior_kspace, prior), (kspace, truth) = scanner.prior(part), scanner.series(part, course)
    given = _prior_map(prior, scanner.protocol, random) if labels == "truth" else None
    scan = raw_data(Scan(scanner.grid, scanner.trajectories, kspace[None]))
    series = RawSeries(scan, _reference(scanner, prior_kspace, given, device))
    example = moved_to(HOST, make_example(series, 0, label_from_echoes=labels == "echoes"))
    if labels != "echoes":
        # The label is the true change, whatever the error of the prior map, continued beyond the brain.
        changes = [extend_map(now - prior.field_map, brain > 0) for now, brain in zip(truth.field_map, truth.brain)]
        example["field_maps"] = example["prior_field_map"] + torch.stack(changes)
        example["brain"] = truth.brain.mean(0) > 0.5
    return example


def _image_example(scanner: Scanner, clean: Scanner | None, part: int, course: Course, device: torch.device) -> Example:
    prior_kspace, prior = scanner.prior(part)
    field_map = extend_map(prior.field_map, prior.magnetization != 0)
    reference, cache = _reference(scanner, prior_kspace, field_map, device), OperatorCache()
    calibration = to_device(calibrate_slices(reference, [0], cache, MEMORY_GIB * 2**30, fit_echoes=False)[0], HOST)
    shared = calibration.coils_and_mask | {"prior_field_map": field_map, "brain": prior.brain > 0.5}

    def scanned(source: Scanner) -> Example:
        kspace = source.series(part, course)[0][:, 0] / calibration.intensity_scale
        return shared | readout_of(source.grid, source.trajectories[0]) | {"kspace": kspace}

    example = scanned(scanner)
    if clean is None:
        return example
    full = moved_to(device, scanned(clean))
    operator = operator_of(full, full["prior_field_map"], cache, at_echo=False)
    return example | {
        "reference": dataclasses.replace(IMAGING, weight=0.001).solve(operator, full["kspace"]).value.cpu()
    }


def _reference(scanner: Scanner, prior_kspace: Tensor, field_map: Tensor | None, device: torch.device) -> Reference:
    prior = raw_data(Scan(scanner.grid, scanner.prior_trajectories, prior_kspace[None, None]))
    return Reference(prior, device, field_map=None if field_map is None else field_map[None])


def _prior_map(prior: Tissue, protocol: Protocol, random: np.random.Generator) -> Tensor:
    """The true map, or the map from three noisy echoes, so that the network meets both."""
    if random.random() < 0.4:
        return extend_map(prior.field_map, prior.magnetization != 0)
    times = protocol.echo_times[0] + torch.tensor(_ECHO_OFFSETS)
    echoes = prior.magnetization * torch.exp(-times[:, None, None] * (prior.r2star + 2j * math.pi * prior.field_map))
    noise = torch.view_as_complex(torch.from_numpy(random.standard_normal((*echoes.shape, 2), dtype=np.float32)))
    deviation = echoes[0].abs()[prior.brain > 0].mean() / protocol.snr if protocol.snr else 0
    return estimate_field_map(echoes + deviation * noise, times, initial=prior.field_map)


def _draw_protocol(population: Population, random: np.random.Generator, labels: str) -> Protocol:
    def draw(bounds: list[float]) -> float:
        return float(random.uniform(min(bounds), max(bounds)))

    matrix, echo_time = round(population.fov / draw(population.voxel_size)), draw(population.echo_time)
    direction, grid = str(random.choice(population.directions)), Grid((matrix,) * 2, (population.fov,) * 2)
    # Fine grids and early echoes need more than one shot, as they would on a scanner.
    allowed, shots = min(echo_time if direction == "in" else math.inf, _LONGEST_READOUT), 1
    while spiral(grid, shots=shots).times.max() > allowed and shots < 32:
        shots += 1
    echoes = [echo_time + offset for offset in _ECHO_OFFSETS]
    spacing = (_HEIGHTS[1] - _HEIGHTS[0]) / population.slices
    offset = sum(_HEIGHTS) / 2 + spacing * draw([-0.5, 0.5])
    if population.adjacent:
        spacing = population.fov / matrix
        offset = draw([_HEIGHTS[0] + spacing * population.slices / 2, _HEIGHTS[1] / 2])
    return Protocol(
        matrix=matrix,
        fov=population.fov,
        slices=population.slices,
        slice_spacing=spacing,
        slice_offset=offset,
        slice_thickness=population.fov / matrix,
        in_plane_rotation=draw([0, 360]),
        direction=direction,
        shots=shots,
        undersampling=population.undersampling,
        echo_times=echoes if labels == "echoes" else echoes[:1],
        prior_echo_times=echoes if labels in ("echoes", "none") or population.adjacent else echoes[:1],
        frames=population.frames,
        coils=int(random.choice(population.coils)),
        snr=draw(population.snr),
        field_strength=draw(population.field_strength),
    )


def _draw_course(population: Population, random: np.random.Generator) -> Course:
    """Independent frames, which teach more than neighbours in time; a quarter of them do not move."""
    frames = population.frames
    directions = random.standard_normal((frames, 2, 3))
    sizes = random.random((frames, 2, 1)) ** 0.7 * (random.random((frames, 1, 1)) > 0.25)
    peaks = np.array([[population.translation * 1e3], [math.radians(population.rotation)]])
    poses = (directions / np.linalg.norm(directions, axis=2, keepdims=True) * sizes * peaks).reshape(frames, 6)
    breathing, drift = population.breathing * random.uniform(-1, 1, (2, frames))
    return Course(*(torch.from_numpy(part).float() for part in (breathing, drift, poses, -random.random(frames))))
