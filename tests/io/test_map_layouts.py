"""Field maps and echo images in the forms that scanners and converters write."""

import numpy as np
import pytest

from mrdyn import InputError, estimate_field_map
from mrdyn.io.images.echoes import open_echo_images
from mrdyn.io.images.field_maps import read_field_map
from tests.images import BRAIN, FIELD, X, Y, brain_error, echo, save

TIMES = (0.005, 0.0075)
PAIR = [echo(time) for time in TIMES]
DIFFERENCE = np.angle(PAIR[1] * PAIR[0].conj())
BOTH_TIMES = {"EchoTime1": TIMES[0], "EchoTime2": TIMES[1]}


def fitted(phases, magnitudes, frame=0):
    echoes = open_echo_images(phases, magnitudes, [])
    return estimate_field_map(echoes.read(range(echoes.frames))[frame], echoes.echo_times), echoes.remarks


@pytest.mark.parametrize("form", ["complex", "parts", "parts reversed", "typed parts", "no magnitude"])
def test_each_form_of_two_echoes_gives_the_field(tmp_path, form):
    def files(name, part, **sidecar):
        return [save(tmp_path / f"{n}_{name}", part(PAIR[n]), EchoTime=TIMES[n], **sidecar) for n in (0, 1)]

    phases, magnitudes = {
        "complex": lambda: (files("bold", np.asarray), []),
        "parts": lambda: (files("part-imag", np.imag), files("part-real", np.real)),
        "parts reversed": lambda: (files("real", np.real), files("imaginary", np.imag)),
        "typed parts": lambda: (files("a", np.imag, ImageType=["I"]), files("b", np.real, ImageType=["ND", "REAL"])),
        "no magnitude": lambda: (files("ph", np.angle), []),
    }[form]()
    assert brain_error(fitted(phases, magnitudes)[0]) < 0.8


def test_a_phase_difference_with_both_magnitudes_in_one_file_or_as_a_series(tmp_path):
    save(tmp_path / "a_magnitude1", np.abs(np.stack(PAIR, -1)))
    given = read_field_map(save(tmp_path / "a_phasediff", DIFFERENCE, **BOTH_TIMES), None, None, [])
    assert brain_error(given.values) < 0.8
    later = np.angle(echo(TIMES[1], FIELD + 20) * echo(TIMES[0], FIELD + 20).conj())
    phase = save(tmp_path / "e2_ph", np.stack([DIFFERENCE, later], -1), EchoTime=TIMES[1], **BOTH_TIMES)
    magnitudes = [save(tmp_path / f"e{n}", np.abs(np.stack([PAIR[n]] * 2, -1))) for n in (0, 1)]
    assert brain_error(fitted([phase], magnitudes, frame=1)[0], FIELD + 20) < 0.8


@pytest.mark.parametrize(
    ("phase", "magnitude", "message"),
    [
        (DIFFERENCE, DIFFERENCE, "given as a magnitude"),
        (DIFFERENCE, (DIFFERENCE + np.pi) * 651, "given as a magnitude"),
        (np.abs(PAIR[0]).round(), np.abs(PAIR[0]), "given as a phase"),
        (PAIR[0].imag, PAIR[0].real * np.sign(X), "part-real"),
    ],
)
def test_a_phase_given_as_magnitude_and_the_reverse_are_refused(tmp_path, phase, magnitude, message):
    with pytest.raises(InputError, match=message):
        fitted([save(tmp_path / "a", phase, **BOTH_TIMES)], [save(tmp_path / "b", magnitude)])


def test_parts_that_do_not_pair_up_are_refused(tmp_path):
    with pytest.raises(InputError, match="do not pair up"):
        fitted([save(tmp_path / "a_part-imag", PAIR[0].imag, **BOTH_TIMES)], [save(tmp_path / "b", abs(PAIR[0]))])


@pytest.mark.parametrize("times", [(4, 6.5, 9), (4, 6.5, 9, 11.5), (4, 6, 9, 11), (9, 4, 11.5, 6.5)])
@pytest.mark.parametrize("size", [0, 1])
def test_the_alternating_phase_of_bipolar_echoes_is_removed(tmp_path, times, size):
    files = []
    for time in times:
        alternating = size * (-1) ** sorted(times).index(time) * (0.7 * X - 0.2 * Y + 0.15)
        files.append(
            save(tmp_path / f"e{10 * time:.0f}", echo(time / 1e3) * np.exp(1j * alternating), EchoTime=time / 1e3)
        )
    field_map, remarks = fitted(files, [])
    assert brain_error(field_map) < 0.5
    assert any("bipolar" in remark for remark in remarks) == bool(size)


@pytest.mark.parametrize("sidecar", [BOTH_TIMES, {}])
@pytest.mark.parametrize(("has_noise", "has_magnitude"), [(False, False), (True, False), (True, True)])
def test_a_scanners_map_is_unwrapped_and_its_background_is_no_field(tmp_path, sidecar, has_noise, has_magnitude):
    field = 5 * FIELD
    wrapped = (field + 200) % 400 - 200
    if has_noise:
        wrapped = np.where(BRAIN, wrapped, np.random.default_rng(0).uniform(-200, 200, field.shape))
    if has_magnitude:
        save(tmp_path / "a_magnitude", np.abs(PAIR[0]))
    values = read_field_map(
        save(tmp_path / "a_fieldmap", wrapped, Units="Hz", **sidecar), None, None, []
    ).values.numpy()
    # Without a magnitude, the head's rim cannot be told from the noise beside it, and is continued from within.
    exact = BRAIN if has_magnitude or not has_noise else np.hypot(X / 0.55, Y / 0.65) < 1
    assert np.abs(values - field)[exact].max() < (0.01 if sidecar else 2), "an unstated turn is taken from the range"
    assert np.abs(values - field)[BRAIN].max() < 100
    assert np.median(np.abs(np.diff(values, axis=0))[~BRAIN[1:]]) < 10, "noise steps by 120 Hz"


def test_a_map_that_is_noisy_throughout_or_exceeds_a_turn_is_left_alone(tmp_path):
    for number, field in enumerate([FIELD + np.random.default_rng(0).normal(0, 5, FIELD.shape), 8 * FIELD]):
        given = read_field_map(save(tmp_path / f"a{number}", field, Units="Hz", **BOTH_TIMES), None, None, [])
        np.testing.assert_allclose(given.values, field, atol=1e-3)


def test_a_sidecar_in_capitals_is_read(tmp_path):
    path = save(tmp_path / "a[1]", 2 * np.pi * FIELD, Units="rad/s")
    path.with_suffix(".json").rename(path.with_suffix(".JSON"))
    assert brain_error(read_field_map(path, None, None, []).values) < 1e-3
