"""Make training examples from simulated subjects, each with a series and a reference scan (`prior`)."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from mrdyn.calibration.reference import MEMORY_GIB, Reference
from mrdyn.calibration.slices import calibrate_slices
from mrdyn.io.raw.scan import Scan, raw_data
from mrdyn.maps.field_map import estimate_field_map
from mrdyn.maps.splines import spline_of
from mrdyn.maps.support import extend_map
from mrdyn.motion.rigid import Stack
from mrdyn.physics.operator_cache import OperatorCache
from mrdyn.records import to_device
from mrdyn.sampling.grid import Grid
from mrdyn.sampling.spirals import spiral
from mrdyn.simulation.head import Head, Tissue
from mrdyn.simulation.physiology import Course, draw_course
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Physiology, Protocol
from mrdyn.training.examples import (
    FULLY_SAMPLED,
    HOST,
    Example,
    make_example,
    moved_to,
    operator_of,
    readout_of,
    slab_examples,
)
from mrdyn.training.settings import Population
from mrdyn.workflow.raw_series import RawSeries

_HEIGHTS = (-0.042, 0.05)  # m from the brain's centre: the lowest and the highest slice that holds brain
_ECHO_OFFSETS = (0.0, 0.001, 0.0022)  # s after the first echo: the three echoes of a field map, as in the paper
_LONGEST_READOUT = 0.03  # s; a longer spiral is split into more shots
_MOST_SHOTS = 32  # the splitting stops at this many shots
_TRUE_MAP_SHARE = 0.4  # the chance that the reference scan's field map is the true one, not one from noisy echoes
_REPETITION_TIMES = (0.8, 3.1)  # s; the range of a continuous series
_STILL_SHARE = 0.25  # the chance that the head is at rest in a frame


def simulate_subject(population: Population, index: int, labels: str, device: torch.device = HOST) -> list[Example]:
    """Return one example for each slice of subject `index`, simulated on the host and reconstructed on `device`.

    `labels` says what the examples are for. With "images" they hold k-space and fully sampled images, and with
    "samples" k-space without such images. Otherwise they train the field-map network: with "echoes" on maps fitted to
    each frame's echoes, and else on the true change of field. A `population.adjacent` slab always has the true change,
    and gives no examples for its end slices.
    """
    seed = population.first_seed + index
    random = np.random.default_rng(seed)
    protocol = _draw_protocol(population, random, labels)
    scanner = Scanner(Head(seed, protocol.field_strength), protocol, seed)
    if population.adjacent:
        return _slab_examples(scanner, _draw_course(population, random), device)
    ideal_scanner = None
    if labels == "images":
        ideal_scanner = Scanner(scanner.head, dataclasses.replace(protocol, undersampling=1.0, snr=0.0), seed)
    examples = []
    for slice_index in range(protocol.slices):
        course = _draw_course(population, random)
        if labels not in ("images", "samples"):
            examples.append(_field_example(scanner, slice_index, course, labels, random, device))
        else:
            examples.append(_image_example(scanner, ideal_scanner, slice_index, course, device))
    return examples


def _slab_examples(scanner: Scanner, course: Course, device: torch.device) -> list[Example]:
    """Return field-map examples for a slab of adjacent slices, in which motion is estimated.

    The end slices are left out, because the head moves into them from where the reference scan has no data.
    """
    slices = range(scanner.protocol.slices)
    kspace, truths = zip(*(scanner.series(slice_index, course) for slice_index in slices))
    echoes, at_rest = zip(*(scanner.prior(slice_index) for slice_index in slices))
    prior_kspace = torch.stack(echoes)[:, None]
    scan = raw_data(Scan(scanner.grid, scanner.trajectories, torch.stack(kspace), affine=scanner.affine))
    prior = raw_data(Scan(scanner.grid, scanner.prior_trajectories, prior_kspace, affine=scanner.affine))
    examples = [moved_to(HOST, example) for example in slab_examples(RawSeries(scan, Reference(prior, device)))]
    volume = torch.stack([tissue.field_map for tissue in at_rest], -1)
    stack = Stack(tuple(volume.shape), scanner.affine, volume)
    spline = spline_of(volume[None])
    poses = course.poses * torch.tensor([1e-3] * 3 + [1.0] * 3)  # the translations, from mm to m
    for slice_index, example, truth in zip(slices, examples, truths):
        # The label is the true change. A network that is asked to mend the reference map's error invents large ones.
        # The example holds each frame twice: with the reference scan moved with the head, and then with it at rest.
        true_prior_maps = stack.moved(spline, torch.cat([poses, 0 * poses]), slice_index)[0]
        true_changes = truth.field_map.repeat(2, 1, 1) - true_prior_maps
        has_tissue = (truth.magnetization != 0).repeat(2, 1, 1)
        changes = [extend_map(change, tissue) for change, tissue in zip(true_changes, has_tissue)]
        example["field_maps"] = example["prior_field_map"] + torch.stack(changes)
        # The scalp counts too, since its blur reaches into the brain.
        example["brain"] = (truth.magnetization.abs() > 0.1).all(0)
    return examples[1:-1]


def _field_example(
    scanner: Scanner, slice_index: int, course: Course, labels: str, random: np.random.Generator, device: torch.device
) -> Example:
    """Return the field-map network's example for one slice."""
    prior_kspace, prior = scanner.prior(slice_index)
    kspace, truth = scanner.series(slice_index, course)
    given_map = _prior_map(prior, scanner.protocol, random) if labels == "truth" else None
    scan = raw_data(Scan(scanner.grid, scanner.trajectories, kspace[None]))
    series = RawSeries(scan, _reference(scanner, prior_kspace, given_map, device))
    example = moved_to(HOST, make_example(series, 0, label_from_echoes=labels == "echoes"))
    if labels != "echoes":
        # The label is the true change, whatever the error of the reference map, continued beyond the brain.
        changes = [extend_map(now - prior.field_map, brain > 0) for now, brain in zip(truth.field_map, truth.brain)]
        example["field_maps"] = example["prior_field_map"] + torch.stack(changes)
        example["brain"] = truth.brain.mean(0) > 0.5
    return example


def _image_example(
    scanner: Scanner, ideal_scanner: Scanner | None, slice_index: int, course: Course, device: torch.device
) -> Example:
    """Return the unrolled network's example for one slice.

    `ideal_scanner` samples fully and without noise. If it is given, its images become the example's `reference`.
    """
    prior_kspace, prior = scanner.prior(slice_index)
    field_map = extend_map(prior.field_map, prior.magnetization != 0)
    reference = _reference(scanner, prior_kspace, field_map, device)
    cache = OperatorCache()
    calibration = to_device(calibrate_slices(reference, [0], cache, MEMORY_GIB * 2**30, fit_echoes=False)[0], HOST)
    shared = calibration.coils_and_mask | {"prior_field_map": field_map, "brain": prior.brain > 0.5}

    def scanned(source: Scanner) -> Example:
        kspace = source.series(slice_index, course)[0][:, 0] / calibration.intensity_scale
        return shared | readout_of(source.grid, source.trajectories[0]) | {"kspace": kspace}

    example = scanned(scanner)
    if ideal_scanner is None:
        return example
    full = moved_to(device, scanned(ideal_scanner))
    operator = operator_of(full, full["prior_field_map"], cache, at_echo=False)
    ideal_images = FULLY_SAMPLED.solve(operator, full["kspace"]).value
    return example | {"reference": ideal_images.cpu()}


def _reference(scanner: Scanner, prior_kspace: Tensor, field_map: Tensor | None, device: torch.device) -> Reference:
    """Wrap one slice's reference scan, and its field map in Hz if one is given, as a `Reference`."""
    prior = raw_data(Scan(scanner.grid, scanner.prior_trajectories, prior_kspace[None, None]))
    return Reference(prior, device, field_map=None if field_map is None else field_map[None])


def _prior_map(prior: Tissue, protocol: Protocol, random: np.random.Generator) -> Tensor:
    """Return at random the true field map or one fitted to three noisy echoes, so that the network meets both."""
    if random.random() < _TRUE_MAP_SHARE:
        return extend_map(prior.field_map, prior.magnetization != 0)
    times = protocol.echo_times[0] + torch.tensor(_ECHO_OFFSETS)
    echoes = prior.magnetization * torch.exp(-times[:, None, None] * (prior.r2star + 2j * math.pi * prior.field_map))
    noise = torch.view_as_complex(torch.from_numpy(random.standard_normal((*echoes.shape, 2), dtype=np.float32)))
    deviation = echoes[0].abs()[prior.brain > 0].mean() / protocol.snr if protocol.snr else 0
    return estimate_field_map(echoes + deviation * noise, times, initial=prior.field_map)


def _draw_protocol(population: Population, random: np.random.Generator, labels: str) -> Protocol:
    """Draw one subject's scan protocol from the ranges in `population`."""

    def draw(bounds: list[float]) -> float:
        return float(random.uniform(min(bounds), max(bounds)))

    matrix = round(population.fov / draw(population.voxel_size))
    echo_time = draw(population.echo_time)
    direction = str(random.choice(population.directions))
    grid = Grid((matrix,) * 2, (population.fov,) * 2)
    # Fine grids and early echoes need more than one shot, as they would on a scanner.
    longest_readout = min(echo_time if direction == "in" else math.inf, _LONGEST_READOUT)
    shots = 1
    while direction != "epi" and spiral(grid, shots=shots).times.max() > longest_readout and shots < _MOST_SHOTS:
        shots += 1
    # EPI reaches an early echo by acceleration, for which a shorter echo spacing stands.
    echo_spacing = min(Protocol.echo_spacing, echo_time / (matrix // 2 + 1))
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
        echo_spacing=echo_spacing,
    )


def _draw_course(population: Population, random: np.random.Generator) -> Course:
    """Draw the head's state in each frame: as a scan would have it if `population.continuous`, else independently."""
    frames = population.frames
    if population.continuous:
        peaks = (population.breathing, population.breathing, population.translation, population.rotation)
        physiology = Physiology(*(peak * random.random() for peak in peaks))
        return draw_course(physiology, frames, random.uniform(*_REPETITION_TIMES), int(random.integers(2**31)))
    # The axis of length 2 holds the translation, in mm, and the rotation vector, in radians.
    directions = random.standard_normal((frames, 2, 3))
    sizes = random.random((frames, 2, 1)) ** 0.7 * (random.random((frames, 1, 1)) > _STILL_SHARE)
    largest = np.array([[population.translation * 1e3], [math.radians(population.rotation)]])
    poses = (directions / np.linalg.norm(directions, axis=2, keepdims=True) * sizes * largest).reshape(frames, 6)
    breathing, drift = population.breathing * random.uniform(-1, 1, (2, frames))
    r2star_change = -random.random(frames)
    return Course(*(torch.from_numpy(values).float() for values in (breathing, drift, poses, r2star_change)))
