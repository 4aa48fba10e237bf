"""The operator and solver inside a user's own training loop."""

import gc
import weakref

import pytest
import torch
from torch import distributed

from mrdyn import FieldCorrectedNufft, Grid, Proximity, Roughness, reconstruct, spiral
from tests.truth import error, random_complex

GRID = Grid((12, 12), (0.24, 0.24))


def operator(**maps):
    return FieldCorrectedNufft(GRID, spiral(GRID), tolerance=1e-8, **maps)


def test_a_weight_map_weighs_each_voxel():
    A, weight, target = operator(), torch.rand(12, 12).double() + 0.1, random_complex(12, 12)
    y, matrix = A(random_complex(12, 12)), A(torch.eye(144).double().reshape(-1, 12, 12))[:, 0].T
    right = torch.linalg.solve(
        matrix.mH @ matrix + weight.flatten().diag(), matrix.mH @ y[0] + (weight * target).flatten()
    )
    assert error(reconstruct(A, y, penalty=Proximity(weight, target), tolerance=1e-9).value.flatten(), right) < 1e-6


@pytest.mark.parametrize(("order", "options"), [(1, {}), (2, {"potential": "fair", "delta": 0.3})])
def test_roughness_with_a_weight_map_is_minimised_and_differentiated(order, options):
    A, weight = operator(), torch.rand(12, 12).double().requires_grad_()
    y, direction = A(random_complex(12, 12)), torch.randn(12, 12).double()

    def solved(values):
        return reconstruct(
            A, y, penalty=Roughness(values, order=order, **options), tolerance=1e-10, max_iterations=500
        ).value

    def cost(x):
        sizes = [x.diff(n=order, dim=axis).abs() for axis in (0, 1)]
        parts = [0.09 * (d / 0.3 - torch.log1p(d / 0.3)) if options else d**2 / 2 for d in sizes]
        weights = [w[1:-1] if order == 2 else (w[1:] + w[:-1]) / 2 for w in (weight.detach(), weight.detach().T)]
        return (A(x) - y).abs().square().sum() / 2 + (weights[0] * parts[0]).sum() + (weights[1].T * parts[1]).sum()

    image = solved(weight)
    assert torch.autograd.functional.jacobian(cost, image.detach()).abs().max() < 1e-5
    image.abs().sum().backward()
    plus, minus = (solved(weight.detach() * (1 + step * direction)).abs().sum() for step in (1e-4, -1e-4))
    assert error((weight.grad * weight * direction).sum().detach(), (plus - minus) / 2e-4) < 1e-3


def test_a_weight_padded_like_the_images_adds_no_axes():
    A, weights = operator(), torch.tensor([0.1, 1.0, 5.0])
    y = A(random_complex(3, 12, 12))
    padded, plain = (reconstruct(A, y, penalty=Roughness(w)).value for w in (weights[:, None, None], weights))
    assert torch.equal(padded, plain)
    assert reconstruct(A, y, penalty=Roughness(weights[:2, None])).value.shape == (2, 3, 12, 12)


def test_a_gradient_through_an_unconverged_solve_warns():
    A = operator(normal_form="toeplitz")
    y = A(random_complex(12, 12)).requires_grad_()
    image = reconstruct(A, y, penalty=Roughness(0.01), max_iterations=2).value
    with pytest.warns(RuntimeWarning, match="gradient is inexact"):
        image.abs().sum().backward()


@pytest.mark.parametrize(
    "apply", [lambda A, y: reconstruct(A, y, penalty=Roughness(0.1)).value, lambda A, y: A.normal(A.adjoint(y))]
)
def test_a_kept_loss_holds_no_matrices_after_backward(apply):
    field = torch.zeros(12, 12, requires_grad=True)
    A = operator(field_map=field)
    loss = apply(A, operator()(random_complex(12, 12))).imag.sum()
    plan = weakref.ref(A._planner.latest)
    del A
    (first,) = torch.autograd.grad(loss, field, retain_graph=True)
    loss.backward()
    gc.collect()
    assert plan() is None
    torch.testing.assert_close(field.grad, first)


class Simulated(torch.utils.data.Dataset):
    A = FieldCorrectedNufft(Grid((32, 32), (0.24, 0.24)), spiral(Grid((32, 32), (0.24, 0.24))))

    def __len__(self):
        return 1

    def __getitem__(self, index):
        return self.A(torch.ones(32, 32))


def test_a_worker_uses_an_operator_that_its_parent_used_with_two_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = Simulated()[0]
        (found,) = torch.utils.data.DataLoader(Simulated(), None, num_workers=1, timeout=30)
    finally:
        torch.set_num_threads(threads)
    assert error(found, expected) < 1e-5


def keep_own_maps(rank, folder):
    distributed.init_process_group("gloo", init_method=f"file://{folder}/meet", rank=rank, world_size=2)
    coil_maps = torch.full((1, 12, 12), 1j + rank)
    A = operator(field_map=torch.nn.Parameter(torch.zeros(12, 12)), coil_maps=coil_maps.clone())
    torch.nn.parallel.DistributedDataParallel(A)(torch.ones(12, 12)).abs().sum().backward()
    distributed.destroy_process_group()
    assert torch.equal(A.coil_maps, coil_maps)


@pytest.mark.slow
def test_each_rank_keeps_its_own_maps(tmp_path):
    torch.multiprocessing.spawn(keep_own_maps, (tmp_path,), nprocs=2)
