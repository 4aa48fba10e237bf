import pytest
import torch

from mrdyn import InputError, ParcelEncoder
from tests.truth import direct_matrix, error, make_case, random_complex


@pytest.mark.parametrize("is_soft", [False, True])
@pytest.mark.parametrize("route", ["forward", "adjoint", "matrix"])
def test_values_and_gradients_match_the_direct_sum(device, is_soft, route):
    grid, trajectory, maps = make_case("3d", device)
    del maps["mask"]
    labels = torch.tensor([0, 7, 3, 12])[torch.randint(4, grid.shape)].to(device)
    weights = torch.stack([labels == label for label in (3, 7, 12)]).double()
    weights = weights + torch.rand_like(weights) * (labels > 3) if is_soft else weights
    x, weighting = random_complex(2, 3, device=device), random_complex(*grid.shape, device=device)
    y = random_complex(2, 3, len(trajectory.k), device=device)
    leaves = [y if route == "adjoint" else x, weighting, trajectory.k, *maps.values(), *[weights] * is_soft]
    leaves = [leaf.requires_grad_() for leaf in leaves]

    E = ParcelEncoder(
        grid, trajectory, weights if is_soft else labels.float(), weighting=weighting, **maps, tolerance=1e-7
    )
    painter = (weights * weighting).flatten(1).T
    matrix = direct_matrix(grid, trajectory.k, trajectory.times, **maps).flatten(0, 1) @ painter
    exact = y.flatten(1) @ matrix.conj() if route == "adjoint" else x @ matrix.T
    ours = {
        "forward": lambda: E(x).flatten(1),
        "adjoint": lambda: E.adjoint(y),
        "matrix": lambda: x @ E.matrix(dtype=torch.complex128).T,
    }[route]()
    assert E.parcels.tolist() == ([1, 2, 3] if is_soft else [3, 7, 12])
    assert error(ours, exact) < 1e-6
    assert error(E.project(E.paint(x)), x) < 1e-9
    for gradient, expected in zip(*(torch.autograd.grad((v - 1).abs().sum(), leaves) for v in (ours, exact))):
        assert error(gradient, expected) < 1e-4


def test_labels_must_be_whole():
    grid, trajectory, _ = make_case("3d")
    with pytest.raises(InputError, match="whole numbers"):
        ParcelEncoder(grid, trajectory, torch.rand(grid.shape))
