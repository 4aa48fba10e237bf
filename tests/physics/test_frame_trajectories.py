"""A trajectory for each frame or example, against the direct sum."""

import pytest
import torch

import mrdyn
from mrdyn import FieldCorrectedNufft, InputError, Roughness, SignalDifference, Trajectory, reconstruct
from mrdyn.physics.operator import model_of
from tests.truth import direct_matrix, error, make_case, random_complex

TURNS = torch.tensor([0.0, 2.4, 0.0, 1.0, 2.4]).double()


def turned(device="cpu", own_times=False):
    grid, trajectory, maps = make_case("out", device)
    turns = TURNS.to(device)[:, None]
    k = torch.view_as_real(torch.view_as_complex(trajectory.k.contiguous()) * torch.exp(1j * turns))
    return grid, k, trajectory.times + 1e-3 * turns if own_times else trajectory.times, maps


def direct(grid, k, times, images, field_map, coil_maps, **maps):
    """Images are (examples, frames, ...), with coil maps for each example and a field for each frame."""
    rows = [
        direct_matrix(grid, k[f], times.expand(len(k), -1)[f], field_map[f], coil_maps=coil_maps[e, 0], **maps)
        @ images[e, f].flatten()
        for e in range(len(images))
        for f in range(len(k))
    ]
    return torch.stack(rows).unflatten(0, images.shape[:2])


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("form", ["forward_adjoint", "toeplitz", "dense"])
def test_values_and_every_gradient(device, own_times, form):
    grid, k, times, maps = turned(device, own_times)
    maps["field_map"] = maps["field_map"] + 10 * torch.randn(5, *grid.shape).to(device)
    maps["coil_maps"] = random_complex(2, 1, 3, *grid.shape, device=device)
    x = random_complex(2, 5, *grid.shape, device=device)
    leaves = [part.requires_grad_() for part in (k, times, x, maps["field_map"], maps["coil_maps"])]
    A = FieldCorrectedNufft(grid, Trajectory(k, times), **maps, tolerance=1e-7, normal_form=form)
    expected, probe = direct(grid, k, times, x, **maps), random_complex(2, 5, 3, k.shape[1], device=device)
    assert error(A(x), expected) < 1e-6
    pairs = [
        ((A(x) * probe.conj()).real.sum(), (expected * probe.conj()).real.sum()),
        ((A.adjoint(probe) * x.conj()).real.sum(), (expected * probe.conj()).real.sum()),
        ((A.normal(x) * x.conj()).real.sum(), expected.abs().square().sum()),
    ]
    for ours, theirs in pairs:
        for found, right in zip(*(torch.autograd.grad(part, leaves, retain_graph=True) for part in (ours, theirs))):
            assert error(found, right) < 1e-5
    change = SignalDifference(A, x)(torch.ones(grid.shape).double().to(device))
    assert error(change, -times[..., None, :] * expected) < 1e-6


def test_a_solve_equals_that_of_each_frame_and_equal_trajectories_share_their_set_up():
    grid, k, times, maps = turned()
    k, y = k.requires_grad_(), random_complex(5, 3, k.shape[1])
    A = FieldCorrectedNufft(grid, Trajectory(k, times), **maps, tolerance=1e-6)
    options = {"penalty": Roughness(0.3, potential="fair", delta=0.5), "tolerance": 1e-8}
    together = reconstruct(A, y, **options).value
    operators = [FieldCorrectedNufft(grid, Trajectory(part, times), **maps, tolerance=1e-6) for part in k]
    apart = torch.stack([reconstruct(operator, data, **options).value for operator, data in zip(operators, y)])
    assert error(together, apart) < 1e-4
    assert error(*(torch.autograd.grad(images.abs().sum(), k)[0] for images in (together, apart))) < 1e-3
    assert len(model_of(A, y).plan.encodings) == 3
    weights = mrdyn.density_compensation(grid, Trajectory(k.detach(), times))
    assert error(weights[3], mrdyn.density_compensation(grid, Trajectory(k[3].detach(), times))) < 1e-6


def test_what_needs_one_trajectory_says_so():
    grid, k, times, _ = turned()
    trajectory, y = Trajectory(k, times), random_complex(5, 1, k.shape[1])
    for call in (
        lambda: mrdyn.track(FieldCorrectedNufft(grid, trajectory), torch.ones(grid.shape), y),
        lambda: mrdyn.ParcelEncoder(grid, trajectory, torch.ones(grid.shape)),
        lambda: mrdyn.estimate_coil_maps(grid, trajectory, y),
    ):
        with pytest.raises(InputError, match="one trajectory for all frames"):
            call()
    with pytest.raises(InputError, match="do not broadcast"):
        FieldCorrectedNufft(grid, trajectory)(torch.ones(4, *grid.shape))
