import math

import nibabel
import pytest
import torch

from mrdyn import (
    FieldCorrectedNufft,
    FieldMapNet,
    Grid,
    InputError,
    Roughness,
    UnrolledNetwork,
    load_network,
    reconstruct,
    save_network,
    spiral,
    update_field_map,
)
from mrdyn.methods.fieldmapnet.field_update import _nearest_times
from mrdyn.networks.weights import SHIPPED_WEIGHTS
from tests.truth import direct_sum, phantom, positions, random_complex


def frames(shape=(63, 70), echo_time=0.03, peak=4.0):
    grid = Grid(shape, (0.22, 0.22))
    truth = phantom(grid)
    bump = torch.exp(-(positions(grid) - torch.tensor([0.01, 0.04])).square().sum(-1) / 0.002)
    fields = 0.3 * truth["field_map"] + torch.stack([0 * bump, 2 + peak * bump, -1 - peak * bump])
    images = truth["image"] * torch.exp(-2j * math.pi * fields * echo_time)
    return (images + 0.01 * random_complex(*images.shape)).cfloat(), fields.float(), truth["inside"]


@pytest.mark.parametrize("echo_time", [0.015, 0.045])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_shipped_weights_follow_the_field_at_any_scale(device, echo_time, scale):
    images, fields, inside = (part.to(device) for part in frames(echo_time=echo_time))
    for estimator, limit in (("both", 0.15), ("phase", 0.15), ("network", 0.6)):
        maps = update_field_map(images[1:] * scale, images[0], fields[0], echo_time, estimator=estimator)
        assert (maps - fields[1:])[:, inside].square().mean().sqrt() < limit


def test_the_network_resolves_a_wrap_that_the_phase_cannot():
    images, fields, inside = frames(peak=20.0)
    both, phase = (
        update_field_map(images[1:], images[0], fields[0], 0.03, estimator=name) for name in ("both", "phase")
    )
    assert (phase - fields[1:])[:, inside].abs().max() > 25
    assert (both - fields[1:])[:, inside].abs().max() < 4


def test_an_empty_slice_gives_the_prior_map():
    images, fields, _ = frames()
    state = torch.random.get_rng_state()
    for now, before in ((0 * images, images[0]), (images, 0 * images[0]), (0 * images, 0 * images[0])):
        assert torch.equal(update_field_map(now, before, fields[0], 0.03), fields[0].expand(3, -1, -1))
    assert torch.equal(state, torch.random.get_rng_state())


@pytest.mark.parametrize("shape", [(1, 1), (7, 12), (33, 31)])
def test_network_is_the_papers_at_any_size(shape):
    network, inputs = FieldMapNet(), torch.randn(2, 5, *shape)
    convolutions = [layer for layer in network.modules() if isinstance(layer, torch.nn.Conv2d)]
    assert convolutions[0].in_channels == 5
    assert {layer.kernel_size for layer in convolutions} == {(5, 5)}
    for parameter in network.head.parameters():
        parameter.data.zero_()
    assert torch.equal(network(inputs), inputs[:, 4:])


def test_weights_round_trip_and_foreign_files_are_refused(tmp_path):
    network, inputs = FieldMapNet(channels=4, invariant=True), torch.randn(1, 5, 8, 8)
    save_network(network, tmp_path / "a.safetensors")
    assert torch.equal(load_network(tmp_path / "a.safetensors")(inputs), network(inputs))
    assert SHIPPED_WEIGHTS.stat().st_size <= 1.5e6
    torch.save(network.state_dict(), tmp_path / "b.ckpt")
    save_network(UnrolledNetwork(denoiser=torch.nn.Conv2d(2, 2, 1)), tmp_path / "c.safetensors")
    for name, options, message in [
        ("b.ckpt", {}, "never opened"),
        ("c.safetensors", {}, "Conv2d"),
        ("c.safetensors", {"denoiser": torch.nn.Conv2d(2, 2, 3)}, "another network"),
    ]:
        with pytest.raises(InputError, match=message):
            load_network(tmp_path / name, **options)


def test_bad_input_names_its_cause():
    images, fields, _ = frames()
    for arguments, message in [
        ((images, images[0, 1:], fields[0], 0.03), "prior_image has shape"),
        ((images, images[0], fields[0], 30), "milliseconds"),
        ((images.abs(), images[0], fields[0], 0.03), "complex"),
    ]:
        with pytest.raises(InputError, match=message):
            update_field_map(*arguments)


@pytest.mark.parametrize("direction", ["in", "out"])
def test_the_readout_corrects_for_an_echo_that_a_slope_has_moved(direction):
    grid, echo_time = Grid((48, 48), (0.2, 0.2)), 0.025
    trajectory, truth = (
        spiral(grid, direction=direction, echo_time=echo_time, max_slew=55, dwell_time=1e-5),
        phantom(grid),
    )
    prior = 7 * (torch.arange(48.0) - 24).expand(48, 48)
    y = torch.stack([direct_sum(grid, trajectory, truth["image"], field_map=prior + change) for change in (0, 4)])
    A = FieldCorrectedNufft(grid, trajectory.shifted(echo_time), field_map=prior, mask=truth["mask"])
    before, now = reconstruct(A, y.cfloat(), penalty=Roughness(1e-3)).value
    plain, timed = (
        (update_field_map(now, before, prior, echo_time, operator=given) - prior)[truth["inside"]].median()
        for given in (None, A)
    )
    assert abs(timed - 4) < 0.5 * abs(plain - 4)


def test_the_echo_of_a_steep_voxel_is_found_among_all_samples():
    path = spiral(Grid((24, 24), (0.24, 0.24)), direction="in", echo_time=0.03, max_slew=5)
    gradients = torch.randn(3000, 2, 2).double() * torch.logspace(-1, 1.5, 3000)[torch.randperm(3000), None, None]
    k, times = path.k[::8] * 0.01, path.times[::8]
    expected = times[(k + times[:, None] * gradients[:, :, None]).norm(dim=-1).argmin(-1)]
    assert torch.equal(_nearest_times(k, times, gradients), expected)


def test_the_gate_calls_the_network_only_for_frames_whose_phase_is_ambiguous():
    gentle, fields, inside = frames(peak=1.0)
    wrapped, far_fields, _ = frames(peak=20.0)
    images, shipped, seen = torch.stack([gentle[1], wrapped[1], gentle[2]]), load_network(), []

    def network(inputs):
        seen.append(len(inputs))
        return shipped(inputs)

    def maps(**options):
        return update_field_map(images, gentle[0], fields[0], 0.03, **options).detach()

    gated = maps(network=network, estimator="gated")
    assert seen == [1]
    assert torch.equal(gated, maps()) and torch.equal(gated[::2], maps(estimator="phase")[::2])
    assert (gated[1] - far_fields[1])[inside].abs().max() < 4
    maps(network=network)
    assert sum(seen) == 4


def test_on_measured_epi_the_default_is_as_precise_as_the_phase(public_data):
    path = min((public_data / "multi-echo-epi").glob("*echo-2_part-mag*.nii.gz"))
    magnitude, phase = (
        torch.from_numpy(nibabel.load(str(path).replace("part-mag", part)).get_fdata()).squeeze().movedim(2, 0)[10:40:4]
        for part in ("part-mag", "part-phase")
    )
    measured = torch.polar(magnitude, phase * math.pi / phase.abs().max()).cfloat()
    level = magnitude.quantile(0.8)
    change = 1.5 + torch.linspace(-1, 1, measured.shape[-1])
    before, now = (
        measured * torch.exp(-2j * math.pi * 0.035 * field) + level / 60 * random_complex(*measured.shape).cfloat()
        for field in (0 * change, change)
    )
    both, alone = (
        (update_field_map(now, before, 0 * magnitude, 0.035, estimator=name) - change)[magnitude > level / 2].norm()
        for name in ("both", "phase")
    )
    assert both < 1.01 * alone < 0.2 * (magnitude > level / 2).sum().sqrt()
