import copy
import pickle

import pytest
import torch

from mrdyn import FieldCorrectedNufft, Grid, InputError, Trajectory
from tests.truth import direct_matrix, direct_sum, error, make_case, random_complex

FORMS = ["forward_adjoint", "toeplitz", "dense"]


@pytest.mark.parametrize("case", ["in", "out", "3d"])
@pytest.mark.parametrize("backend", ["finufft", "torchkbnufft"])
@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [(torch.complex64, 1e-2), (torch.complex64, 1e-3), (torch.complex64, 1e-4), (torch.complex128, 1e-6)],
)
def test_meets_tolerance_against_direct_sum(device, case, backend, dtype, tolerance):
    if backend == "finufft" and device.type != "cpu":
        pytest.skip("finufft runs on the CPU only")
    grid, trajectory, maps = make_case(case, device)
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1)
    x, y = random_complex(*grid.shape, device=device), random_complex(3, len(trajectory.k), device=device)
    for form in FORMS:
        A = FieldCorrectedNufft(grid, trajectory, **maps, tolerance=tolerance, backend=backend, normal_form=form)
        assert error(A.normal(x.to(dtype)).flatten(), matrix.mH @ (matrix @ x.flatten())) < tolerance
    assert A(x.to(dtype)).dtype == dtype
    assert error(A(x.to(dtype)).flatten(), matrix @ x.flatten()) < tolerance
    assert error(A.adjoint(y.to(dtype)).flatten(), matrix.mH @ y.flatten()) < tolerance


@pytest.mark.parametrize("seed", range(24))
def test_tolerance_holds_for_the_worst_voxel_of_random_problems(seed):
    """One voxel in a corner, with an outlying field: the hardest image for both approximations."""
    torch.manual_seed(seed)
    ndim = 2 + seed % 2
    grid = Grid(torch.randint(1, 40 // ndim, (ndim,)).tolist(), [0.2] * ndim)
    k = (torch.rand(150, ndim).double() - 0.5) / torch.tensor(grid.voxel_size)
    times = torch.rand(150).double() * 0.01 + 0.02 * torch.randint(0, 3, (150,)) - 0.01 * (seed % 3)
    corner = (0,) * ndim
    maps = {"field_map": torch.randn(grid.shape) * 10, "r2star": torch.rand(grid.shape) * 30 * (seed % 4)}
    maps["field_map"][corner] = 300
    x = torch.zeros(grid.shape, dtype=torch.complex64)
    x[corner] = 1
    tolerance = 10.0 ** -(2 + seed % 3)
    backend = ["finufft", "torchkbnufft"][seed // 12]
    A = FieldCorrectedNufft(grid, Trajectory(k, times), **maps, tolerance=tolerance, backend=backend)
    assert error(A(x), direct_sum(grid, Trajectory(k, times), x, **maps)) < tolerance


@pytest.mark.parametrize("shape", [(16, 16, 1), (16, 2, 3), (1, 20), (5, 4)])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
def test_tables_meet_the_tolerance_on_short_axes_and_on_grid_points(shape, tolerance):
    grid = Grid(shape, [0.2] * len(shape))
    k = (grid.coordinates() / torch.tensor(grid.voxel_size) / 0.2).reshape(-1, len(shape))
    trajectory, x = Trajectory(k, torch.zeros(len(k))), random_complex(*shape)
    A = FieldCorrectedNufft(grid, trajectory, tolerance=tolerance, backend="torchkbnufft")
    assert error(A(x.cfloat()), direct_sum(grid, trajectory, x)) < tolerance


def test_many_masks_plan_their_transforms_once(monkeypatch):
    grid, trajectory, _ = make_case("out")
    masks = (torch.arange(17) <= torch.arange(17)[:, None, None]).expand(17, 12, 17)
    A, x = FieldCorrectedNufft(grid, trajectory, mask=masks), random_complex(*grid.shape)
    first = A(x)
    monkeypatch.delattr("mrdyn.physics.encoding.sampler.plan_nufft")
    assert torch.equal(A(x), first)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spread", [3, 50])
def test_leading_axes_broadcast_like_a_loop(device, form, spread):
    grid, trajectory, maps = make_case("in", device)
    fields = maps["field_map"] + spread * torch.randn(4, 1, *grid.shape).to(device)
    decays = maps["r2star"] + torch.randn(4, 2, *grid.shape).to(device)
    coil_maps = random_complex(2, 3, *grid.shape, device=device)
    masks = torch.stack([maps["mask"], maps["mask"].roll(2, 0)])
    A = FieldCorrectedNufft(
        grid, trajectory, field_map=fields, r2star=decays, coil_maps=coil_maps, mask=masks, normal_form=form
    )
    x = random_complex(2, 1, 2, *grid.shape, device=device)
    y, normal = A(x), A.normal(x)
    back = A.adjoint(y)
    assert y.shape == (2, 4, 2, 3, len(trajectory.k))
    for copy_, frame, part in [(0, 0, 0), (1, 3, 0), (1, 2, 1)]:
        one = (fields[frame, 0], decays[frame, part], coil_maps[part], masks[part])
        matrix = direct_matrix(grid, trajectory.k, trajectory.times, *one).flatten(0, 1)
        expected = matrix @ x[copy_, 0, part].flatten()
        assert error(y[copy_, frame, part].flatten(), expected) < 1e-3
        assert error(normal[copy_, frame, part].flatten(), matrix.mH @ expected) < 1e-3
        assert error(back[copy_, frame, part].flatten(), matrix.mH @ expected) < 1e-3


@pytest.mark.parametrize("case", ["in", "3d"])
@pytest.mark.parametrize("method", ["forward", "adjoint", "normal"])
def test_gradients_match_direct_sum(device, case, method):
    grid, trajectory, maps = make_case(case, device)
    mask = maps.pop("mask")
    shape = (3, len(trajectory.k)) if method == "adjoint" else grid.shape
    values, k, times = random_complex(2, *shape, device=device), trajectory.k, trajectory.times
    leaves = [part.requires_grad_() for part in (values, k, times, *maps.values())]
    result = getattr(FieldCorrectedNufft(grid, trajectory, **maps, mask=mask, tolerance=1e-6), method)(values)
    matrix = direct_matrix(grid, k, times, **maps, mask=mask).flatten(0, 1)
    matrix = {"forward": matrix, "adjoint": matrix.mH, "normal": matrix.mH @ matrix}[method]
    probe = random_complex(2, len(matrix), device=device)
    ours = torch.autograd.grad((result.flatten(1) - probe).abs().square().sum(), leaves)
    exact = torch.autograd.grad((values.flatten(1) @ matrix.T - probe).abs().square().sum(), leaves)
    for gradient, expected in zip(ours, exact):
        assert error(gradient, expected) < 1e-4


def test_second_derivatives_by_the_image_are_the_normal_operator():
    grid, trajectory, maps = make_case("out")
    A = FieldCorrectedNufft(grid, trajectory, **maps, tolerance=1e-6)
    x, v = random_complex(*grid.shape).requires_grad_(), random_complex(*grid.shape)
    (gradient,) = torch.autograd.grad(A(x).abs().square().sum() / 2, x, create_graph=True)
    assert error(torch.autograd.grad(gradient, x, v)[0], A.normal(v)) < 1e-5


@pytest.mark.parametrize("name", ["field_map", "r2star", "coil_maps", "k", "times"])
def test_a_parameter_stepped_in_place_meets_no_stale_cache(name):
    grid, trajectory, maps = make_case("out")
    tensors = maps | {"k": trajectory.k, "times": trajectory.times}
    tensors[name] = torch.nn.Parameter(tensors[name])
    trajectory = Trajectory(tensors.pop("k"), tensors.pop("times"))
    A, x = FieldCorrectedNufft(grid, trajectory, **tensors), random_complex(*grid.shape)
    assert list(A.state_dict()) == [name]
    A.normal(x)
    getattr(A, name).data.mul_(0.9)
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **tensors).flatten(0, 1)
    assert error(A.normal(x).flatten(), matrix.mH @ (matrix @ x.flatten())) < 1e-3


def test_survives_casts_copies_and_modes(device):
    grid, trajectory, maps = make_case("out")
    A, x = FieldCorrectedNufft(grid, trajectory, **maps), random_complex(*grid.shape).cfloat().to(device)
    with torch.inference_mode():
        expected = A.normal(x)
    A.normal(x.clone().requires_grad_()).abs().sum().backward()
    for change in [
        lambda B: pickle.loads(pickle.dumps(B)),
        lambda B: B.to(device).float(),
        lambda B: B.to(torch.float64),
        lambda B: B.half(),
        lambda B: B.float().double(),
    ]:
        assert error(change(copy.deepcopy(A)).normal(x), expected) < 1e-3
    assert A.float().coil_maps.dtype == torch.complex64
    assert A.double().coil_maps.dtype == torch.complex128


def test_empty_mask_and_real_image():
    grid, trajectory, maps = make_case("out")
    x = torch.rand(grid.shape)
    assert error(FieldCorrectedNufft(grid, trajectory)(x), direct_sum(grid, trajectory, x)) < 1e-3
    for form in FORMS:
        A = FieldCorrectedNufft(grid, trajectory, **maps | {"mask": x < 0}, normal_form=form)
        assert not A(x).any()
        assert not A.normal(x).any()


def test_bad_input_names_its_cause():
    grid, trajectory, maps = make_case("out")
    k, times = trajectory.k, trajectory.times
    A = FieldCorrectedNufft(grid, trajectory, **maps)
    for message, attempt in {
        "milliseconds": lambda: Trajectory(k, times * 1e3),
        "one time for each": lambda: Trajectory(k, times[1:]),
        "far outside": lambda: FieldCorrectedNufft(grid, Trajectory(k * 6.28, times)),
        "far inside": lambda: FieldCorrectedNufft(grid, Trajectory(k / k.max() / 2, times)),
        "metres": lambda: Grid((8, 8), (240, 240)),
        "NaN": lambda: A.with_maps(field_map=maps["field_map"] * torch.nan),
        "must end in": lambda: A(torch.zeros(17, 12)),
        "coils, samples": lambda: A.adjoint(torch.zeros(2, len(k))),
        "do not broadcast": lambda: A.with_maps(r2star=torch.zeros(2, 12, 17))(torch.zeros(3, 12, 17)),
        "no entries": lambda: A.with_maps(r2star=torch.zeros(0, 12, 17)),
        "number of bytes": lambda: FieldCorrectedNufft(grid, trajectory, memory_budget=torch.nan),
        "no coil axis": lambda: A.with_maps(coil_maps=maps["coil_maps"][0]),
        "cycles of phase": lambda: A.with_maps(field_map=maps["field_map"] * 1e4)(torch.zeros(12, 17)),
        "memory_budget": lambda: FieldCorrectedNufft(grid, trajectory, normal_form="dense", memory_budget=1e3).normal(
            torch.zeros(12, 17)
        ),
    }.items():
        with pytest.raises(InputError, match=message):
            attempt()
