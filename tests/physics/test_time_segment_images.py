"""Time-segment images stand for the k-space under any nearby field map."""

import torch

from mrdyn import FieldCorrectedNufft, Grid, Roughness, reconstruct, spiral
from mrdyn.physics.encoding.time_segment_images import data_term_from, time_segment_images
from mrdyn.solvers.least_squares import LeastSquares
from tests.truth import direct_matrix, direct_sum, error, phantom

GRID = Grid((16, 18), (0.24, 0.24))


def scene(coils):
    truth, path = phantom(GRID, coils), spiral(GRID, echo_time=0.03, direction="in", max_slew=2, dwell_time=2e-5)
    maps = {name: truth[name] for name in ("field_map", "coil_maps", "mask")}
    fields = maps["field_map"] + torch.tensor([-9.0, 9.0])[:, None, None] + torch.randn(2, *GRID.shape)
    kspace = torch.stack([direct_sum(GRID, path, truth["image"], **maps | {"field_map": part}) for part in fields])
    return FieldCorrectedNufft(GRID, path, **maps), fields, kspace


def test_the_back_projection_is_that_of_the_direct_sum():
    A, fields, kspace = scene(coils=3)
    found = data_term_from(A.with_maps(field_map=fields), time_segment_images(A, kspace)).back_projection
    for image, field_map, data in zip(found, fields, kspace):
        matrix = direct_matrix(GRID, A.k, A.times, field_map, coil_maps=A.coil_maps, mask=A.mask).flatten(0, 1)
        assert error(image.flatten(), matrix.mH @ data.flatten()) < A.tolerance


def test_a_solve_in_virtual_coils_gives_the_images_of_the_kspace():
    A, fields, kspace = scene(coils=16)
    segments, moved = time_segment_images(A, kspace), A.with_maps(field_map=fields)
    assert len(segments.coil_maps) < 16
    found = LeastSquares(data_term_from(moved, segments)).solve(Roughness(0.05), 1e-5, 100)
    moved.tolerance = 1e-6
    assert error(found.value, reconstruct(moved, kspace, penalty=Roughness(0.05), tolerance=1e-6).value) < 2e-3


def test_maps_beyond_the_bounds_and_derivatives_need_the_kspace():
    A, fields, kspace = scene(coils=3)
    segments = time_segment_images(A, kspace)
    for bound, beyond in zip(segments.bounds, (-1, 1)):
        outlying = fields.clone()
        outlying[1, 8, 9] = bound + beyond
        assert data_term_from(A.with_maps(field_map=outlying), segments) is None
    assert data_term_from(A.with_maps(field_map=fields.requires_grad_()), segments) is None
    assert time_segment_images(A, kspace.requires_grad_()) is None
