"""Sequences written by pypulseq, paired with data blocks that hold their own number."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pypulseq as pulseq
import pytest

from mrdyn import InputError
from mrdyn.io.pulseq.reader import read_sequence
from mrdyn.io.raw.formats import read_scan
from mrdyn.io.raw.options import ReadOptions
from mrdyn.io.raw.siemens.pulseq import read_played

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pypulseq")
SIZE, FOV = 16, 0.2


def write_epi(path, places=(0.0,), navigators=0, label=None, frames=1, gradient_sign=1, lines=range(SIZE), once=False):
    sequence = pulseq.Sequence()
    pulse, select, back = pulseq.make_sinc_pulse(
        1.0, duration=3e-3, slice_thickness=0.003, return_gz=True, use="excitation"
    )
    select, back = (pulseq.scale_grad(part, gradient_sign) for part in (select, back))
    read = pulseq.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=64e-5)
    adc = pulseq.make_adc(SIZE, duration=64e-5, delay=read.rise_time)
    if once:
        sequence.add_block(adc, pulseq.make_delay(1e-3), pulseq.make_label("ONCE", "SET", 1))
        sequence.add_block(pulseq.make_delay(1e-3), pulseq.make_label("ONCE", "SET", 0))
    for frame, place in ((frame, place) for frame in range(frames) for place in places):
        pulse.freq_offset = select.amplitude * place
        sequence.add_block(pulse, select, *[pulseq.make_label("REP", "SET", frame)] * (frames > 1))
        sequence.add_block(
            back,
            pulseq.make_trapezoid("x", area=-read.area / 2),
            *[pulseq.make_label(label or "NAV", "SET", 1)] * bool(label),
        )
        for number in range(navigators):
            sequence.add_block(pulseq.scale_grad(read, (-1) ** number), adc)
        rows = np.array(lines) + frame % 2 - SIZE // 2
        for number, step in enumerate(np.diff(rows, prepend=0)):
            sequence.add_block(
                pulseq.make_trapezoid("y", area=step / FOV, duration=4e-4), pulseq.make_label("NAV", "SET", 0)
            )
            sequence.add_block(pulseq.scale_grad(read, (-1) ** (number + navigators)), adc)
    sequence.set_definition("FOV", [FOV, FOV, 0.003])
    sequence.write(str(path), create_signature=False)
    return path


def played(path, readouts, **options):
    blocks = [
        SimpleNamespace(mdh=SimpleNamespace(SamplesInScan=SIZE), data=np.full((1, SIZE), number * 1j))
        for number in range(readouts)
    ]
    return read_played(path, blocks, read_sequence(path), path.name, ReadOptions(**options))


def numbers(kspace):
    """Of the readouts, whose data was conjugated."""
    return (-kspace.imag[..., ::SIZE]).flatten().long().tolist()


@pytest.mark.parametrize("gradient_sign", [1, -1])
def test_slices_are_spaced_and_ordered_by_where_they_are_excited(tmp_path, gradient_sign):
    scan = played(write_epi(tmp_path / "a.seq", [0.005, -0.005, 0], gradient_sign=gradient_sign), 3 * SIZE)
    assert scan.geometry.affine[2, 2] == pytest.approx(5)
    assert [numbers(scan.read(index, range(1)))[0] for index in range(3)] == [SIZE, 2 * SIZE, 0]


@pytest.mark.parametrize("label", ["NAV", None])
def test_navigators_are_no_part_of_the_image(tmp_path, label):
    scan = played(write_epi(tmp_path / "a.seq", [0, 0.004], navigators=3, label=label), 2 * (SIZE + 3))
    assert (len(scan.trajectories), scan.frames, scan.navigators.polarity) == (1, 1, [1, -1, 1])
    assert numbers(scan.read_navigators(1, range(1))) == [19, 20, 21]
    assert numbers(scan.read(1, range(1))) == list(range(22, 38))


@pytest.mark.parametrize("once", [False, True])
def test_repeats_by_the_scanner_are_frames(tmp_path, once):
    path = write_epi(tmp_path / "a.seq", once=once)
    scan = played(path, once + 3 * SIZE)
    assert numbers(scan.read(0, range(3))) == list(range(once, once + 3 * SIZE))
    assert scan.repetition_time == pytest.approx(read_sequence(path).duration)
    assert (scan.noise is not None) == once
    assert "2 complete frames" in played(path, once + 3 * SIZE - 2).warnings[0]


def test_frames_that_a_label_counts_may_have_their_own_lines(tmp_path):
    scan = played(write_epi(tmp_path / "a.seq", frames=2, lines=range(0, SIZE, 2)), SIZE)
    np.testing.assert_allclose(scan.trajectories[0].k[:, ::SIZE, 1] * FOV, np.arange(-8, 8).reshape(-1, 2).T, atol=1e-3)


def with_extension(path, section, definitions=""):
    """Every block gets it."""
    head, blocks, rest = path.read_text().partition("[BLOCKS]\n")
    rows, _, rest = rest.partition("\n\n")
    rest = (
        rest[: rest.index("[EXTENSIONS]")] + f"[EXTENSIONS]\n1 1 1 0\n\n{section}\n\n" + rest[rest.index("[SHAPES]") :]
    )
    rows = "\n".join(row.rsplit(None, 1)[0] + " 1" for row in rows.splitlines())
    head = head.replace("revision 0", "revision 1").replace("[DEFINITIONS]\n", f"[DEFINITIONS]\n{definitions}")
    other = Path(path.with_name("extended.seq"))
    other.write_text(f"{head}{blocks}{rows}\n\n{rest}")
    return other


def test_the_extensions_of_version_151(tmp_path):
    path = write_epi(tmp_path / "a.seq")
    plain = np.concatenate(read_sequence(path).k)
    turned = read_sequence(with_extension(path, f"extension ROTATIONS 1\n1 {np.cos(0.25)} 0 0 {np.sin(0.25)}"))
    np.testing.assert_allclose(
        np.concatenate(turned.k)[:, :2] @ [1, 1j], plain[:, :2] @ [1, 1j] * np.exp(0.5j), atol=1e-6
    )
    for section in ("extension RF_SHIMS 1\n1 2 1 0 1 0", "extension LABELSET 1\n1 1 OFF"):
        np.testing.assert_allclose(np.concatenate(read_sequence(with_extension(path, section)).k), plain)
    with pytest.raises(InputError, match="multiband"):
        played(with_extension(path, "extension LABELSET 1\n1 1 SMS"), SIZE)
    with pytest.raises(InputError, match="requires the extension WARP"):
        read_sequence(with_extension(path, "extension WARP 1\n1 1", "RequiredExtensions WARP\n"))


def test_a_file_of_another_sequence_is_pointed_to_the_converter(tmp_path, public_data):
    (tmp_path / "a.dat").write_bytes((public_data / "siemens-product/gre.dat").read_bytes().replace(b'"GR"', b'"SE"'))
    (tmp_path / "b.dat").write_bytes(bytes(1024))
    for name in "ab":
        with pytest.raises(InputError, match="siemens_to_ismrmrd"):
            read_scan(tmp_path / f"{name}.dat", ReadOptions())
    (tmp_path / "c.dat").write_bytes((public_data / "pulseq-phantom/05_EPI.dat").read_bytes())
    with pytest.raises(InputError, match="c.seq is missing"):
        read_scan(tmp_path / "c.dat", ReadOptions())


def write_gre_with_soft_delays(path):
    sequence = pulseq.Sequence()
    pulse, select, back = pulseq.make_sinc_pulse(1.0, duration=3e-3, slice_thickness=0.003, return_gz=True)
    read = pulseq.make_trapezoid("x", flat_area=SIZE / FOV, flat_time=64e-5)
    for line in [*range(SIZE)] * 2:
        sequence.add_block(pulse, select)
        step = pulseq.make_trapezoid("y", area=(line - SIZE // 2) / FOV + 1e-9, duration=1e-3)
        sequence.add_block(back, pulseq.make_trapezoid("x", area=-read.area / 2, duration=1e-3), step)
        sequence.add_block(pulseq.make_soft_delay(hint="TE", offset=-3e-3, default_duration=1e-3))
        sequence.add_block(read, pulseq.make_adc(SIZE, duration=64e-5, delay=read.rise_time))
        sequence.add_block(pulseq.make_soft_delay(hint="TR", factor=2, default_duration=1e-3))
    sequence.set_definition("FOV", [FOV, FOV, 0.003])
    sequence.write(str(path), create_signature=False)
    return path


def test_soft_delays_are_asked_for_and_set_the_times(tmp_path):
    path = write_gre_with_soft_delays(tmp_path / "gre.seq")
    unknown = played(path, 2 * SIZE)
    assert unknown.repetition_time is None and "soft delays (TE, TR)" in unknown.warnings[-1]
    with pytest.raises(InputError, match=r"\+data.soft_delays.TE=SECONDS"):
        unknown.require_timing()
    defaults, given = (
        played(path, 2 * SIZE, soft_delays={"TE": te, "TR": tr}) for te, tr in ((4e-3, 2e-3), (0.03, 0.1))
    )
    assert defaults.echo_times == unknown.echo_times and not given.missing_timing
    assert given.echo_times[0] - defaults.echo_times[0] == pytest.approx(0.026)
    assert given.repetition_time - defaults.repetition_time == pytest.approx(SIZE * (0.026 + 0.049))
    assert played(path, 2 * SIZE, echo_times=[0.03]).echo_times == pytest.approx([0.03])
    with pytest.raises(InputError, match="which are: TE, TR"):
        played(path, 2 * SIZE, soft_delays={"TI": 0.1})


def test_a_multiband_sequence_gives_each_set_its_slices(tmp_path):
    path = write_epi(tmp_path / "epi.seq", places=(0.0, 0.004))
    scan = played(path, 2 * SIZE, multiband_factor=3)
    assert scan.slice_sets == [[0, 2, 4], [1, 3, 5]] and scan.geometry.affine[2, 2] == pytest.approx(4)
    assert scan.read(5, [0]).equal(scan.read(1, [0])) and not scan.read(4, [0]).equal(scan.read(1, [0]))
