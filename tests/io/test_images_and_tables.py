import json
import math

import nibabel
import numpy as np
import pytest

from mrdyn import Grid, InputError
from mrdyn.io.derivatives import Derivatives
from mrdyn.io.geometry import Geometry
from mrdyn.io.images.atlases import read_atlas
from mrdyn.io.images.echoes import open_echo_images
from mrdyn.io.images.field_maps import read_field_map
from mrdyn.io.images.nifti import read_nifti
from mrdyn.io.images.phase_units import phase_unit
from mrdyn.io.remarks import doubts_among
from mrdyn.io.text import read_events

AFFINE = np.array([[0, -3.0, 0, 20], [3, 0, 0, -30], [0, 0, 4, -5], [0, 0, 0, 1]])
TARGET = Geometry(Grid((16, 14), (0.048, 0.042)), 3, AFFINE)
SOURCE = np.array([[-2.0, 0, 0, 30], [0, 2, 0, -36], [0, 0, 2, -10], [0, 0, 0, 1]])


def field_at(affine, shape):
    x, y, z = np.moveaxis(nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)), -1, 0)
    return 0.1 + 5 * x + 4 * y + z + 30


def save(path, values, affine=SOURCE, **sidecar):
    nibabel.save(nibabel.Nifti1Image(values, affine), path)
    if sidecar:
        path.with_name(path.name.split(".")[0] + ".json").write_text(json.dumps(sidecar), encoding="utf-16")
    return path


@pytest.mark.parametrize("form", ["Hz", "rad/s", "phasediff", "unsigned", "scaled", "phases"])
def test_every_bids_field_map_lands_on_the_scan(tmp_path, form):
    field = field_at(SOURCE, (30, 30, 10)).astype(np.float32)

    def phase(time):
        return np.angle(np.exp(-2j * np.pi * field * time)).astype(np.float32)

    times = {"EchoTime1": 0.005, "echotime2": "0,0075"}
    if form == "phasediff":
        path = save(
            tmp_path / "sub-1_phasediff.nii.gz", np.round(phase(0.0025) / np.pi * 4096).astype(np.int16), **times
        )
    elif form == "unsigned":
        path = save(tmp_path / "sub-1_phasediff.nii", ((phase(0.0025) / np.pi + 1) * 2048).astype(np.int16), **times)
    elif form == "scaled":
        field[0, 0, :2] = -199.99, 199.99  # a corner outside the scan, so that the whole turn is filled
        path = save(tmp_path / "sub-1_phasediff.nii", (phase(0.0025) / np.pi + 1) * 500, **times)
    elif form == "phases":
        path = save(tmp_path / "sub-1_phase1.nii", np.degrees(phase(0.005)), EchoTime=0.005)
        save(tmp_path / "sub-1_phase2.nii", phase(0.0075), EchoTime=0.0075)
    else:
        path = save(tmp_path / "a.nii.gz", field * np.float32(2 * math.pi if form == "rad/s" else 1), Units=form)
    np.testing.assert_allclose(read_field_map(path, TARGET, None, [])[0], field_at(AFFINE, TARGET.shape), atol=0.2)


def test_a_masked_flipped_map_is_extended_and_a_distant_one_refused(tmp_path):
    field, target = field_at(AFFINE, TARGET.shape) + 300, Geometry.unoriented(TARGET.grid, 3)
    masked = np.zeros_like(field)
    masked[3:-3, 3:-3] = field[3:-3, 3:-3]
    masked[8, 7, 1] += 400
    read = read_field_map(save(tmp_path / "a.nii", masked[:, ::-1], np.eye(4)), target, None, [1])[0]
    np.testing.assert_allclose(read[3:-3, 3:-3], field[3:-3, 3:-3], atol=0.5)
    assert read.diff(dim=0).abs().max() < 25, "the step to zero was 300 Hz"
    with pytest.raises(InputError, match="covers 0%"):
        read_field_map(save(tmp_path / "b.nii", field, SOURCE + np.eye(4, k=3) * 500), TARGET, None, [])


def test_atlas_is_resampled_and_parcels_outside_are_listed(tmp_path):
    labels = np.zeros((30, 30, 30), np.float32)
    labels[6:15, 5:20, 2:8], labels[15:24, 5:20, 2:8], labels[6:24, 5:20, 7:] = 4, 9, 11
    atlas = read_atlas(save(tmp_path / "a.nii", labels), TARGET)
    assert (atlas.parcels, atlas.missing) == ([4, 9, 11], [11])
    assert int(atlas.labels[6, 3, 1]) == 4  # x = 11 mm
    with pytest.raises(InputError, match="misses the image"):
        read_atlas(save(tmp_path / "b.nii", labels, SOURCE + np.eye(4, k=3) * 200), TARGET)
    with pytest.raises(InputError, match="whole-numbered"):
        read_atlas(save(tmp_path / "c.nii", labels / 2), TARGET)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "onset\tduration\ttrial_type\n1.5\t2\tgo\n8\tn/a\tgo\n",
        "Onset;Duration;Trial Type\r\n1,5;2;café\r\n;;\r\nn/a;1;x\r\n8;;go\r\n\r\n",
        'My task\n\ntrial_type, ONSET ,duration\n"a, b",1.5,2\nc,8,0',
        "onset   duration\r1.5   2\r8   0\r",
    ],
)
def test_events_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "e.tsv").write_bytes(text.encode(encoding))
    assert read_events(tmp_path / "e.tsv") == [(1.5, 2.0), (8.0, 0.0)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset,duration\n1,5,2\n", "Line 2 has 3 cells"),
        ("onset\tduration\n1 s\t2\n", "line 2"),
        ("onset\tduration\n#DIV/0!\t2\n3\t2\n", "line 2"),
        ("a\tb\n1\t2", "no columns"),
    ],
)
def test_doubtful_events_are_refused(tmp_path, text, message):
    (tmp_path / "e.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_events(tmp_path / "e.tsv")


def test_a_map_of_unknown_orientation_is_not_placed_by_its_affine(tmp_path):
    field = field_at(AFFINE, TARGET.shape)
    path = save(tmp_path / "a.nii", field, OrientationKnown=False)
    np.testing.assert_allclose(read_field_map(path, TARGET, None, [])[0], field, atol=1e-4)


@pytest.mark.parametrize(
    ("sidecar", "sign", "expected", "is_doubted"),
    [
        ({"Manufacturer": "Siemens"}, None, 1, False),
        ({"Manufacturer": "Philips Medical Systems"}, None, 1, False),
        ({"Manufacturer": "GE"}, None, -1, True),
        ({}, None, -1, True),
        ({}, -1, 1, False),
        ({"Manufacturer": "Siemens"}, -1, 1, False),
        ({"Manufacturer": "Siemens"}, 1, -1, True),
    ],
)
def test_the_sign_of_phase_comes_from_the_manufacturer_unless_it_is_given(
    tmp_path, sidecar, sign, expected, is_doubted
):
    field = field_at(AFFINE, TARGET.shape)
    rising = (2 * np.pi * 0.002 * field).astype(np.float32)
    path = save(tmp_path / "a_phasediff.nii", rising, AFFINE, EchoTime1=0.005, EchoTime2=0.007, Units="rad", **sidecar)
    values, remarks, *_ = read_field_map(path, TARGET, None, [], sign)
    np.testing.assert_allclose(values, expected * field, atol=0.2)
    assert bool(doubts_among(remarks)) == is_doubted


@pytest.mark.parametrize("vendor", ["Siemens", ""])
@pytest.mark.parametrize("form", ["signed", "unsigned", "doubled", "said to be rad", "rad", "unwrapped"])
def test_phase_of_each_scale_is_brought_to_radians(tmp_path, form, vendor):
    ramp = np.linspace(0, 1, 600).reshape(10, 10, 6)
    radians = {
        "said to be rad": np.angle(np.exp(40j * ramp)),
        "unwrapped": 30 * ramp,
        "doubled": 0.1 + 0.68 * ramp,
    }.get(form, ramp - 0.4)
    stored = {
        "signed": np.round(radians * 4096 / np.pi),
        "unsigned": np.round((radians + np.pi) * 2048 / np.pi),
        "doubled": 2 * np.round(radians * 2048 / np.pi),
        "said to be rad": radians * 4095 / np.pi,
    }.get(form, radians)
    image = read_nifti(save(tmp_path / "a.nii", stored.astype(np.float32), Units="rad"))
    np.testing.assert_allclose(
        phase_unit(image, tmp_path, vendor)[0].to_radians(image.values)[..., 0], radians, atol=3e-3
    )


def test_sidecars_are_inherited_from_the_general_to_the_particular(tmp_path):
    folder = tmp_path / "set/sub-01/ses-a/fmap"
    folder.mkdir(parents=True)
    sidecars = {
        "fieldmap.json": {"Outside": 1},
        "set/fieldmap.json": {"Units": "T", "A": 1},
        "set/acq-c_fieldmap.json": {"A": 9},
        "set/phasediff.json": {"A": 9},
        "set/sub-01/sub-01_fieldmap.json": {"Units": "rad/s", "B": 1},
        "set/sub-01/ses-a/fmap/sub-01_ses-a_acq-b_fieldmap.json": {"B": 2},
    }
    for name, content in sidecars.items():
        (tmp_path / name).write_text(json.dumps(content))
    path = save(folder / "sub-01_ses-a_acq-b_fieldmap.nii.gz", np.full((4, 4, 4), 2 * np.pi))
    assert read_nifti(path).sidecar == {"units": "rad/s", "a": 1, "b": 2}
    np.testing.assert_allclose(read_field_map(path, None, None, [])[0], 1, rtol=1e-6)


def test_each_echo_keeps_its_own_time_beside_those_of_a_pair(tmp_path):
    shared = {"EchoTime1": 0.01, "EchoTime2": 0.02, "Units": "rad"}
    paths = [save(tmp_path / f"{n}.nii", np.ones((4, 4, 4)), EchoTime=n / 100, **shared) for n in (1, 2, 3)]
    assert open_echo_images(paths, [], []).echo_times == [0.01, 0.02, 0.03]
    assert open_echo_images(paths[1:2], [], []).echo_times == [0.01, 0.02]


def test_trial_types_that_differ_in_case_stay_apart_and_labels_survive(tmp_path):
    (tmp_path / "e.tsv").write_text("onset\tduration\ttrial_type\n1\t1\tgo\n2\t1\tGo\n3\t1\tStop\n")
    assert [read_events(tmp_path / "e.tsv", name) for name in ("go", "Go", "stop")] == [[(1, 1)], [(2, 1)], [(3, 1)]]
    with pytest.raises(InputError, match="Go and go"):
        read_events(tmp_path / "e.tsv", "GO")
    path = Derivatives(tmp_path, "sub-1_task-go+stop_dir-AP_run-2_bold.h5", None, None).path("func", "bold.nii")
    assert path.name == "sub-1_task-go+stop_dir-AP_run-2_bold.nii"
