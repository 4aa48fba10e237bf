"""What can be shown about other devices without one: no tensor is made on the default device, no two devices
meet, and solvers seldom wait for the host."""

import copy
import pickle

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import mrdyn
from benchmarks.launches import Counter
from mrdyn.physics.devices import SIZES
from mrdyn.sampling.lines import echo_planar
from mrdyn.training import DataSettings, Population, Task, TaskSettings
from mrdyn.training.examples import moved_to
from mrdyn.training.items import Items
from mrdyn.training.population import simulate_subject
from tests.other_device import OTHER, OtherDevice
from tests.truth import error, make_case, phantom, random_complex


def make_inputs():
    grid = mrdyn.Grid((12, 10), (0.2, 0.2))
    truth, trajectory = phantom(grid, coils=2), mrdyn.spiral(grid, echo_time=0.02, max_slew=10, dwell_time=5e-5)
    maps = {name: truth[name] for name in ("field_map", "r2star", "coil_maps", "mask")}
    A = mrdyn.FieldCorrectedNufft(grid, trajectory, **maps).float()
    image = truth["image"].cfloat()
    y = torch.stack([A.with_maps(field_map=A.field_map + shift)(image) for shift in (0, 0.5)])
    labels = torch.arange(grid.size).reshape(grid.shape) // 30
    return {"A": A, "image": image, "y": y, "labels": labels, "unrolled": mrdyn.UnrolledNetwork(stages=1)}


def field_map_net(A, image, y, **_):
    penalty = mrdyn.Roughness(0.05, potential="fair", delta=0.3)
    images = mrdyn.reconstruct(A, y, penalty=penalty, max_iterations=4).value
    maps = mrdyn.update_field_map(images, images[0], A.field_map, 0.02)
    return mrdyn.reconstruct(A.with_maps(field_map=maps), y, penalty=penalty, max_iterations=4).value


def tracking(A, image, y, **_):
    return mrdyn.track(A, image, y, max_linearizations=1).field_map


def nmapping(A, image, y, labels, **_):
    E = mrdyn.ParcelEncoder(A.grid, A.trajectory, labels, field_map=A.field_map, coil_maps=A.coil_maps)
    return mrdyn.map_parcels(E, y) + E.adjoint(y) + mrdyn.map_parcels(E, y, variance=image.abs(), noise_std=0.1)


def unrolled(A, y, unrolled, **_):
    return unrolled(y, A)


def calibration(A, y, **_):
    coil_maps = mrdyn.estimate_coil_maps(A.grid, A.trajectory, mrdyn.compress_coils(mrdyn.whiten(y[0], y[1]), 2))
    mask = mrdyn.support_mask(A.adjoint(y[0]))
    baseline = mrdyn.estimate_baseline(
        A.grid, [A.trajectory, A.trajectory.shifted(-0.002)], y, coil_maps=coil_maps, mask=mask
    )
    return mrdyn.extend_map(baseline.field_map, mask)


def penalties(A, y, **_):
    across = mrdyn.TemporalSmoothness(0.1, phase=y.real.new_zeros((2, 12, 10))) + mrdyn.LowRank(0.1)
    penalty, weights = mrdyn.TotalVariation(0.01, delta=0.05) + across, y[:, :1].abs() > 0
    return mrdyn.reconstruct(A, y, penalty=penalty, sample_weights=weights, max_iterations=3).value


def echo_planar_with_many_coils(A, image, **_):
    train = echo_planar(A.grid, 0.03, 2e-3, 1).to(image.device)
    maps = {"field_map": A.field_map, "coil_maps": A.coil_maps.repeat(4, 1, 1), "mask": A.mask}
    A = mrdyn.FieldCorrectedNufft(A.grid, train, **maps)
    return mrdyn.reconstruct(A, A(image), penalty=mrdyn.Roughness(0.1)).value


def breathing_parcels(image, labels, **_):
    grid, mean = mrdyn.Grid((12, 10, 3), (0.2, 0.2, 0.06)), image.abs()[..., None].repeat(1, 1, 3)
    path = mrdyn.yarn_ball(radius=25, turns=6, echo_time=0.02, dwell_time=1e-5).to(image.device)
    E = mrdyn.ParcelEncoder(grid, path, labels[..., None].repeat(1, 1, 3))
    return mrdyn.ParcelDecoder(E, mean=mean, field_order=1)(E.operator(mean) * torch.exp(-3j * path.times).cfloat())


METHODS = [field_map_net, tracking, nmapping, unrolled]


@pytest.mark.parametrize("method", [*METHODS, calibration])
@pytest.mark.parametrize("backend", ["finufft", "torchkbnufft"])
def test_nothing_is_made_on_the_default_device(method, backend):
    inputs = make_inputs()
    inputs["A"].backend = backend
    expected = method(**copy.deepcopy(inputs))
    with torch.device("meta"):
        result = method(**inputs)
    assert error(result, expected) < 1e-4


@pytest.mark.parametrize("method", METHODS)
def test_modes_copies_and_reduced_precision_leave_the_result_alone(device, method):
    inputs = {name: part.to(device) for name, part in make_inputs().items()}
    expected = method(**inputs)
    with torch.inference_mode():
        assert error(method(**pickle.loads(pickle.dumps(inputs))), expected) < 1e-4
    doubled = inputs | {"y": inputs["y"].cdouble(), "A": copy.deepcopy(inputs["A"]).double()}
    assert method(**doubled).dtype.to_real() == torch.float64


@pytest.mark.parametrize(
    "method", [tracking, nmapping, lambda A, y, **_: mrdyn.reconstruct(A, y, max_iterations=3).value]
)
def test_autocast_and_tf32_do_not_reach_the_physics(device, method):
    inputs = {name: part.to(device) for name, part in make_inputs().items()}
    expected = method(**copy.deepcopy(inputs))
    seen = set()

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            if function.__name__.split(".")[0] in ("mm", "bmm") and arguments[0].dtype.to_real() != torch.float64:
                seen.add((arguments[0].dtype.to_real(), torch.get_float32_matmul_precision()))
            return function(*arguments, **(keywords or {}))

    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            result = method(**copy.deepcopy(inputs))
            assert torch.is_autocast_enabled(device.type)
            A, y = inputs["A"], inputs["y"]
            A.normal_form = "dense"
            with Spy():
                mrdyn.reconstruct(A, y, max_iterations=2)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen == {(torch.float32, "highest")}
    assert error(result, expected) < 1e-5


@pytest.mark.parametrize("method", [*METHODS, calibration, penalties, echo_planar_with_many_coils, breathing_parcels])
def test_no_two_devices_meet(method):
    inputs = make_inputs()
    expected = method(**copy.deepcopy(inputs))
    with torch.no_grad(), OtherDevice():
        result = method(**{name: part.to(OTHER) for name, part in inputs.items()})
        assert result.device == OTHER
        result = result.cpu()
    assert error(result, expected) < 5e-3


def gradients(method, inputs):
    A, y = inputs["A"], inputs["y"].clone().requires_grad_()
    maps = {name: getattr(A, name).clone().requires_grad_() for name in ("field_map", "r2star", "coil_maps")}
    A = mrdyn.FieldCorrectedNufft(A.grid, mrdyn.Trajectory(A.k.clone().requires_grad_(), A.times), mask=A.mask, **maps)
    return torch.autograd.grad(method(**inputs | {"A": A, "y": y}).abs().square().sum(), (y, A.k, *maps.values()))


def converged(A, y, **_):
    penalty = mrdyn.Roughness(0.05, potential="fair", delta=0.3) + mrdyn.TemporalSmoothness(0.1)
    return mrdyn.reconstruct(A, y, penalty=penalty).value


@pytest.mark.parametrize("method", [converged, unrolled])
def test_no_two_devices_meet_in_a_backward_pass(method):
    inputs = make_inputs()
    expected = gradients(method, copy.deepcopy(inputs))
    with OtherDevice():
        found = [part.cpu() for part in gradients(method, {name: part.to(OTHER) for name, part in inputs.items()})]
    assert max(map(error, found, expected)) < 5e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The shipped weights know")
@pytest.mark.parametrize(
    ("loss", "labels"), [("image", "truth"), ("kspace", "none"), ("unrolled", "images"), ("ssdu", "samples")]
)
def test_a_training_set_is_built_and_a_step_is_taken_on_another_device(loss, labels):
    population = Population(slices=1, frames=2, voxel_size=[0.012, 0.012], coils=[2])
    network = mrdyn.UnrolledNetwork(stages=1) if labels in ("images", "samples") else mrdyn.load_network()

    def gradient(device):
        item = Items(simulate_subject(population, 0, labels, device), DataSettings(), True, None)[0]
        assert {part.device.type for part in item.values()} == {"cpu"}
        task = Task(copy.deepcopy(network).to(device), TaskSettings(loss=loss))
        parts = torch.autograd.grad(task._score([moved_to(device, item)]).loss, list(task.parameters()))
        return torch.cat([part.cpu().flatten() for part in parts])

    expected = gradient(torch.device("cpu"))
    with OtherDevice():
        found = gradient(OTHER)
    assert error(found, expected) < 0.05


def test_no_image_goes_to_the_host_within_a_solve():
    inputs = make_inputs()
    with torch.no_grad(), OtherDevice() as device:
        A, y = inputs["A"].to(OTHER), inputs["y"].to(OTHER)
        mrdyn.reconstruct(A, y, max_iterations=20)
        assert device.to_host, "set-up reads the trajectory"
        device.to_host.clear()
        mrdyn.reconstruct(A, y, max_iterations=20)
    assert max(device.to_host, default=0) < 10


@pytest.mark.parametrize(
    "work",
    [
        lambda x: x.new_tensor([1.0, 2.0]),
        lambda x: x[[0, 2]],
        lambda x: torch.linalg.eigh(x),
        lambda x: torch.bincount(x.long().flatten()),
        lambda x: x[x > 0],
    ],
)
def test_uploads_and_the_waits_within_operations_are_counted(work):
    values = torch.eye(3)
    with Counter() as counter:
        work(values)
    assert counter.waits == 1


@pytest.mark.parametrize("form", ["forward_adjoint", "toeplitz", "dense"])
@pytest.mark.parametrize("delta", [None, 0.01])
def test_a_solver_waits_for_the_host_once_in_four_iterations(monkeypatch, form, delta):
    monkeypatch.setitem(SIZES, "cpu", SIZES["gpu"])
    grid, trajectory, maps = make_case("in")
    maps["field_map"] = maps["field_map"] + 30 * torch.randn(2, *grid.shape)
    A = mrdyn.FieldCorrectedNufft(grid, trajectory, **maps, normal_form=form, backend="torchkbnufft")
    penalty = mrdyn.Roughness(1e-3, potential="fair" if delta else "quadratic", delta=delta)
    y, counts = random_complex(2, 3, len(trajectory.k)), []
    for iterations in (16, 8, 16):
        with Counter() as traffic:
            solution = mrdyn.reconstruct(A, y, penalty=penalty, tolerance=0, max_iterations=iterations)
        assert solution.iterations.max() == iterations
        counts.append(traffic.waits)
    assert counts[2] - counts[1] == 2


def test_the_graph_of_a_solve_does_not_grow_with_its_iterations():
    inputs, saved = make_inputs(), []
    A = inputs["A"].with_maps(field_map=inputs["A"].field_map.clone().requires_grad_())
    for iterations in (10, 100):
        saved.append(0)

        def count(tensor):
            saved[-1] += tensor.numel()
            return tensor

        with (
            torch.autograd.graph.saved_tensors_hooks(count, lambda x: x),
            pytest.warns(RuntimeWarning, match="inexact"),
        ):
            mrdyn.reconstruct(A, inputs["y"], tolerance=0, max_iterations=iterations).value.abs().sum().backward()
    assert saved[0] == saved[1] > 0
