import pytest
import torch

from mrdyn import FieldCorrectedNufft, density_compensation
from mrdyn.simulation import anatomy, fields
from mrdyn.simulation.head import Head
from mrdyn.simulation.physiology import at_rest, draw_course
from mrdyn.simulation.scanner import Scanner
from mrdyn.simulation.settings import Physiology, Protocol
from tests.truth import direct_sum, error


@pytest.fixture(scope="module")
def head():
    return Head(1)


def test_the_field_outside_a_sphere_of_air_is_a_dipoles():
    points = anatomy.lattice() - torch.tensor(anatomy.LATTICE_CENTRE)
    radius, direction = points.norm(dim=-1), torch.tensor([0.6, 0.0, 0.8])
    air = ((20 - radius) / 2.5 + 0.5).clamp(0, 1)
    field = torch.tensordot(fields.direction_weights(direction), fields.susceptibility_field(air, 3.0), 1)
    dipole = 9.4e-6 * 3 * 42.577e6 / 3 * (20 / radius) ** 3 * (3 * (points @ direction / radius) ** 2 - 1)
    shell = (radius > 32) & (radius < 60)
    assert error(field[shell], dipole[shell]) < 0.02


def test_the_field_is_as_strong_as_a_measured_one(head):
    """Measured 3 T maps span about -60 to 175 Hz just above the sinuses."""
    scanner = Scanner(head, Protocol(matrix=40, slices=12, slice_spacing=0.008, coils=1, snr=0), 1)
    values = torch.cat([tissue.field_map[tissue.brain > 0.5] for _, tissue in map(scanner.prior, range(12))])
    assert values.min() < -60
    assert 120 < values.max() < 400
    assert 15 < values.std() < 40


def test_the_field_is_as_rough_as_a_measured_one(head):
    """Second differences of three measured maps have medians of 0.8 to 1.1 Hz, and a tenth exceed 3 to 6 Hz."""
    scanner = Scanner(head, Protocol(slices=4, slice_spacing=0.022, coils=1, snr=0), 1)
    tissues = [head.slice_at(scanner._points(index)[::2, ::2], 3.0, torch.zeros(6)) for index in range(4)]
    sizes = torch.cat([part.field_map.diff(n=2)[part.brain.unfold(1, 3, 1).amin(2) > 0.5].abs() for part in tissues])
    assert 0.7 < sizes.median() < 1.3
    assert 3 < sizes.quantile(0.9) < 6.5


def test_kspace_is_the_signal_of_the_truth_and_has_the_snr_asked_for(smooth_heads):
    head, settings = Head(1), {"matrix": 48, "slices": 1, "coils": 4}
    clean, noisy = (Scanner(head, Protocol(**settings, snr=snr), 1) for snr in (0, 40))
    (signal, truth), grid, trajectory = clean.series(0, at_rest()), clean.grid, clean.trajectories[0]
    coil_maps = clean.coils.maps(clean._points(0)[::2, ::2])
    maps = {"field_map": truth.field_map[0], "r2star": truth.r2star[0], "coil_maps": coil_maps}
    assert 1e-3 < error(signal[0, 0], direct_sum(grid, trajectory, truth.magnetization[0], **maps)) < 0.1
    unit = maps["coil_maps"] / maps["coil_maps"].norm(dim=0)
    A, weights = FieldCorrectedNufft(grid, trajectory, coil_maps=unit), density_compensation(grid, trajectory)
    measured = noisy.series(0, at_rest())[0]
    assert torch.equal(measured, noisy.series(0, at_rest())[0])
    image, noise = (A.adjoint(weights * part[0, 0])[truth.brain[0] > 0.5] for part in (signal, measured - signal))
    assert float(image.abs().mean() / noise.real.std()) == pytest.approx(40, rel=0.2)


def test_motion_moves_the_head_and_stays_within_its_limits(head):
    course = draw_course(Physiology(translation=0.003, rotation=3), 50, 1.0, 0)
    peaks = [float(part.norm(dim=1).max()) for part in course.poses.chunk(2, 1)]
    assert peaks == pytest.approx([3, 0.05236], rel=1e-3)
    points = torch.cartesian_prod(torch.arange(-90.0, 90, 3), torch.arange(-90.0, 90, 3), torch.zeros(1)).reshape(
        60, 60, 3
    )
    still, moved = (head.slice_at(points, 3.0, torch.tensor([shift, 0, 0, 0, 0, 0.0])) for shift in (0, 3))
    assert torch.allclose(moved.magnetization[1:], still.magnetization[:-1], atol=1e-4)
    assert not torch.allclose(Head(2).slice_at(points, 3.0, torch.zeros(6)).brain, still.brain)
