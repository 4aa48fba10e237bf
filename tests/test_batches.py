"""What a GPU takes together, slices or examples, comes out as if taken singly."""

import contextlib
import copy
import dataclasses

import pytest
import torch

import mrdyn
from benchmarks import launches
from mrdyn.calibration.reference import Reference
from mrdyn.calibration.slices import calibrate_slices
from mrdyn.io.raw.scan import raw_data
from mrdyn.physics.operator import model_of
from mrdyn.sampling.lines import echo_planar
from mrdyn.training import DataSettings, Population, Task, TaskSettings
from mrdyn.training.batches import stacked
from mrdyn.training.items import Items
from mrdyn.training.population import simulate_subject
from mrdyn.workflow.executor import execute
from mrdyn.workflow.job import Job
from mrdyn.workflow.raw_series import CalibratedSlice, RawSeries, calibration_stages
from mrdyn.workflow.remarks import Remarks
from mrdyn.workflow.stored_results import StoredResults
from tests.other_device import OTHER, OtherDevice
from tests.truth import difference_matrix, direct_matrix, error, make_case, random_complex

pytestmark = pytest.mark.filterwarnings("ignore:The shipped weights know", "error:.*batching rule")


def slices_of(readout):
    """Three slices of two frames, with their own coils and masks, one of them empty; and the matrix of each frame."""
    grid, path, maps = make_case("in" if readout == "lines" else readout)
    path = echo_planar(grid, 0.03, 2e-3, 1) if readout == "lines" else path
    masks = torch.stack([maps["mask"], maps["mask"].roll(2, 0) & maps["mask"].roll(-1, 1), maps["mask"] & False])
    fields = maps["field_map"] / 2 + 3 * torch.randn(3, 2, *grid.shape)
    fields = torch.where(masks[:, None], fields, 1e5)
    coil_maps = random_complex(3, 1, 2, *grid.shape) * torch.tensor([1, 5, 1]).view(3, *[1] * (grid.ndim + 2))
    matrices = [
        direct_matrix(grid, path.k, path.times, field, maps["r2star"], coils[0], mask).flatten(0, 1)
        for frames, coils, mask in zip(fields, coil_maps, masks)
        for field in frames
    ]
    maps |= {"field_map": fields, "coil_maps": coil_maps, "mask": masks[:, None]}
    return mrdyn.FieldCorrectedNufft(grid, path, **maps, tolerance=1e-4), torch.stack(matrices).unflatten(0, (3, 2))


@pytest.mark.parametrize("form", ["forward_adjoint", "toeplitz", "dense"])
@pytest.mark.parametrize(("readout", "is_batched"), [("in", True), ("lines", True), ("3d", True), ("in", False)])
def test_slices_follow_the_direct_sum(readout, is_batched, form):
    A, matrices = slices_of(readout)
    A.normal_form, images = form, random_complex(2, 3, 2, *A.grid.shape)
    signal = matrices @ images.flatten(3)[..., None]
    with launches.as_on_a_gpu() if is_batched else contextlib.nullcontext():
        assert [part.groups for part in model_of(A, images).plan.encodings] == ([3] if is_batched else [1, 1, 1])
        kspace = A(images)
        assert error(kspace.flatten(), signal.flatten()) < 1e-4
        for found in (A.adjoint(kspace), A.normal(images)):
            assert error(found.flatten(), (matrices.mH @ signal).flatten()) < 2e-4
        solution = mrdyn.reconstruct(A, kspace[0], penalty=mrdyn.Roughness(0.3), tolerance=1e-6, max_iterations=300)
    assert solution.converged.all() and not solution.value[2].any()
    for found, matrix, data, mask in zip(solution.value[:2, 1], matrices[:, 1], signal[0, :, 1], A.mask[:, 0]):
        rows = difference_matrix(mask, 2)
        hessian = matrix.mH @ matrix + 0.3 * rows.mH @ rows + torch.diag(~mask.flatten())
        assert error(found.flatten(), torch.linalg.solve(hessian, matrix.mH @ data)[:, 0]) < 2e-3


@pytest.fixture(scope="module")
def prior():
    """Slices that settle after different numbers of passes, and one without signal."""
    protocol = {"matrix": 32, "coils": 6, "slices": 3, "frames": 1, "slice_spacing": 0.035}
    scan = mrdyn.simulate_scan(protocol=protocol).prior
    kspace = torch.stack([scan.kspace(slice_index=index) for index in range(3)])
    return mrdyn.Scan(scan.grid, scan.trajectories, torch.cat([kspace * 1e3, 0 * kspace[:1], kspace[:1]]))


def agree(found, expected):
    assert (found.mask != expected.mask).sum() <= 2
    signal = expected.magnetization.abs() / expected.magnetization.abs().amax((1, 2), keepdim=True).clamp_min(1e-20)
    assert all(part.isfinite().all() for part in (found.field_map, found.r2star, found.coil_maps))
    assert error(found.coil_maps * signal[:, None], expected.coil_maps * signal[:, None]) < 5e-3
    # Where the field wraps within a voxel, rounding alone moves the map, by up to what counts as settled.
    errors = ((found.field_map - expected.field_map) * signal).abs().flatten(1)
    assert errors.quantile(0.9, 1).max() < 0.02 and errors.square().mean(1).sqrt().max() < 0.3
    assert ((found.r2star - expected.r2star) * signal).square().mean((1, 2)).sqrt().max() < 0.2


@pytest.mark.slow
def test_slices_that_are_calibrated_together_get_their_own_maps(prior, monkeypatch):
    expected, sizes = mrdyn.calibrate(prior), []

    def counted(reference, indices, *arguments, **options):
        sizes.append(len(indices))
        return calibrate_slices(reference, indices, *arguments, **options)

    monkeypatch.setattr("mrdyn.calibration.slices.calibrate_slices", counted)
    with launches.as_on_a_gpu():
        agree(mrdyn.calibrate(prior), expected)
    assert sizes == [5]


@pytest.mark.slow
def test_slices_are_calibrated_together_on_another_device(prior):
    expected = mrdyn.calibrate(prior)
    with torch.no_grad(), OtherDevice():
        found = mrdyn.calibrate(prior, device=OTHER)
        found = found.with_maps(**{n: getattr(found, n).cpu() for n in ("mask", "coil_maps", "field_map", "r2star")})
    agree(found, expected)


def test_a_group_fits_its_budget_and_a_bad_slice_costs_no_other(prior, tmp_path):
    scan = raw_data(prior)

    def load(index, frames):
        if index == 1:
            raise mrdyn.InputError("slice 1 is bad")
        return scan.read(index, frames)

    broken = dataclasses.replace(scan, load=load)
    series = RawSeries(broken, Reference(broken, torch.device("cpu")))
    with launches.as_on_a_gpu():
        large, small, tiny = (series.reference.slices_per_group(budget) for budget in (2**30, 9 * 2**20, 2**10))
        assert large >= 5 > small > tiny == 1
        stages = calibration_stages(series, fit_echoes=False)
        job = Job(title="", inputs=None, extent=series.extent(), stages=stages, remarks=Remarks())
        results = StoredResults(tmp_path, 5, job.extent.blocks, job.scopes)
        execute(job, results, hidden=True)
    assert results.failures() == {1: "slice 1 is bad"}
    assert [bool(results.load(CalibratedSlice, i).calibration.mask.any()) for i in (0, 2, 3, 4)] == [1, 1, 0, 1]


@pytest.mark.parametrize(
    ("loss", "labels"),
    [
        ("image", "truth"),
        ("ssdu", "samples"),
        pytest.param("kspace", "none", marks=pytest.mark.slow),
        pytest.param("unrolled", "images", marks=pytest.mark.slow),
    ],
)
def test_a_stack_of_examples_has_their_mean_loss_and_gradient(loss, labels):
    population = Population(slices=2, frames=2, voxel_size=[0.012, 0.012], coils=[2])
    other = dataclasses.replace(population, slices=1, echo_time=[0.02, 0.02])
    examples = [*simulate_subject(population, 0, labels), *simulate_subject(other, 1, labels)]
    items = Items(examples, DataSettings(), True, None)
    batch = [items[0], items[2], items[1]]
    network = mrdyn.load_network() if loss in ("image", "kspace") else mrdyn.UnrolledNetwork(stages=1, tolerance=1e-5)

    def scored():
        task = Task(copy.deepcopy(network), TaskSettings(loss=loss))
        score = task._score(batch)
        return score, torch.cat([part.flatten() for part in torch.autograd.grad(score.loss, list(task.parameters()))])

    expected, gradient = scored()
    with launches.as_on_a_gpu():
        assert [len(stack["mask"]) for stack in stacked(batch)] == [2, 1]
        found, found_gradient = scored()
    assert error(found.loss, expected.loss) < 0.01 and error(found.estimate, expected.estimate) < 0.01
    assert error(found_gradient, gradient) < 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The phase at t = 0")
def test_the_counts_of_operations_and_waits_do_not_grow():
    """A fifth above what they are, for the iterations that rounding adds or saves."""
    protocol = {"matrix": 32, "frames": 2, "coils": 2, "slices": 6}
    step = launches.training(Population(subjects=2, slices=8, frames=4, voxel_size=[0.007, 0.007]))
    counts = *launches.calibration(protocol), *launches.series(protocol, 4), *step[:2]
    assert all(count <= most for count, most in zip(counts, (22500, 175, 6300, 215, 295, 11))), counts
    assert step.rebuilt == 0
