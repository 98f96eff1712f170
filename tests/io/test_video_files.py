import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nrmf_jax import InputError
from nrmf_jax.detect.layouts import holds_pixels
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.detections import holds_frames, read_detections

RNG = np.random.default_rng(0)
PEOPLE = {n: RNG.random((count, 17, 3)).round(3) * [640, 480, 1] for n, count in {8: 1, 9: 2, 11: 1}.items()}
CALIBRATION = """[left]
matrix = [[1000, 0, 500], [0, 1000, 400], [0, 0, 1]]
distortions = [-0.1, 0.01, 0, 0]
rotation = [0, 1.5707963267948966, 0]
translation = [0, 0, 4]
fisheye = false

[metadata]
error = 0.0
"""


def openpose(people):
    return {"version": 1.3, "people": [{"pose_keypoints_2d": person.ravel().tolist()} for person in people]}


def mmpose(people):
    return [{"keypoints": person[:, :2].tolist(), "keypoint_scores": person[:, 2].tolist()} for person in people]


MMPOSE = [{"frame_id": n, "instances": mmpose(people)} for n, people in PEOPLE.items()]
FILES = {
    "alphapose": [
        {"image_id": f"{n}.jpg", "keypoints": person.ravel().tolist()} for n in (11, 8, 9) for person in PEOPLE[n]
    ],
    "alphapose-open": {f"{n}.jpg": openpose(people) for n, people in PEOPLE.items()},
    "mmpose-inferencer": MMPOSE,
    "mmpose-demo": {"meta_info": {"dataset_name": "coco"}, "instance_info": MMPOSE},
}


def assert_read(path):
    found = read_detections(path)
    assert (found.first, len(found.people)) == (8, 4)
    for number, people in enumerate(found.people, 8):
        np.testing.assert_array_equal(people, PEOPLE.get(number, np.zeros((0, 17, 3))))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_same_people_and_keeps_skipped_frames(tmp_path, name, encoding):
    (tmp_path / "a.json").write_text(json.dumps(FILES[name]), encoding)
    assert_read(tmp_path / "a.json")
    assert not holds_frames(tmp_path)


def mmpose_demo(people):
    return {"meta_info": {"dataset_name": "coco"}, "instance_info": mmpose(people)}


@pytest.mark.parametrize("frame", [openpose, mmpose, mmpose_demo])
def test_a_folder_is_ordered_by_frame_number(tmp_path, frame):
    for number, people in PEOPLE.items():
        (tmp_path / f"cam2_{number}_keypoints.json").write_text(json.dumps(frame(people)))
    (tmp_path / "._cam2_8_keypoints.json").write_bytes(b"\0")
    assert holds_frames(tmp_path)
    assert_read(tmp_path)
    (tmp_path / "cam3_8_keypoints.json").write_text(json.dumps(frame(PEOPLE[8])))
    with pytest.raises(InputError, match="not one numbered sequence"):
        read_detections(tmp_path)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"people": [', "line 1"),
        ("[]", "nobody"),
        ('{"a": 1}', "known format"),
        ("[" * 100_000, "nested"),
        ('{"people": [{"pose_keypoints_2d": [1, 2]}]}', "x, y and a confidence"),
        ('[{"image_id": 1, "keypoints": [1, 2, 3]}, {"image_id": 1000000000, "keypoints": [1, 2, 3]}]', "numbered"),
        ('{"meta_info": {"dataset_name": "mpi_inf_3dhp"}, "instance_info": []}', "mpi_inf_3dhp"),
    ],
    ids=range(7),
)
def test_bad_detections_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(InputError, match=f"bad.json.*{cause}"):
        read_detections(tmp_path / "bad.json")


WORDS = st.sampled_from(
    ["people", "keypoints", "keypoint_scores", "image_id", "instances", "instance_info", "frame_id"]
)
LEAVES = st.none() | st.integers(0, 5) | st.floats() | WORDS
JSON = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner), max_leaves=10)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(JSON)
def test_any_json_is_read_or_refused(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "any.json"
    path.write_text(json.dumps(data))
    try:
        assert read_detections(path).people[0].ndim == 3
    except InputError as error:
        assert str(error).startswith(str(path))


def test_arrays_of_pixels_are_told_from_arrays_of_positions():
    assert holds_pixels(PEOPLE[9]) and holds_pixels(PEOPLE[9][..., :2])
    metres = RNG.random((5, 17, 3)) * [0.5, 1.7, 0.4]
    assert not holds_pixels(metres) and not holds_pixels(1000 * metres)


def test_a_calibration_maps_the_world_into_the_camera(tmp_path):
    (tmp_path / "calib.toml").write_text(CALIBRATION.replace("4]", "4000]"), "utf-8-sig")
    (camera,) = read_cameras(tmp_path / "calib.toml", scale=0.001).values()
    # A quarter turn about Y takes +Z to +X.
    x = 0.25 * (1 - 0.1 * 0.25**2 + 0.01 * 0.25**4)
    np.testing.assert_allclose(camera.project(np.array([[[0, 0, 1.0]]])), [[[500 + 1000 * x, 400]]])


@pytest.mark.parametrize("table", ["cam_{}", "cameras.{}"], ids=["anipose", "caliscope"])
def test_anipose_and_caliscope_calibrations_are_read_in_order(tmp_path, table):
    camera = CALIBRATION.partition("[metadata]")[0] + "size = [1000, 800]\n"
    if "." in table:  # Caliscope has written matrices for rotations, and its tables in the order of their spelling.
        camera = camera.replace("[0, 1.5707963267948966, 0]", "[[0, 0, 1], [0, 1, 0], [-1, 0, 0]]")
    numbers = sorted(range(11), key=str if "." in table else int)
    text = "".join(camera.replace("left", table.format(n)).replace("4]", f"{n}]") for n in numbers)
    unused = f"[{table.format(11)}]\nmatrix = 'null'\n" + camera.replace("left", table.format(12)) + "ignore = true\n"
    (tmp_path / "calib.toml").write_text(f"{text}{unused}[stereo_0_1]\nrotation = [0, 0, 0]\n[metadata]\nerror = 1")
    cameras = list(read_cameras(tmp_path / "calib.toml").values())
    assert [each.translation[2] for each in cameras] == list(range(11))
    np.testing.assert_allclose(cameras[3].rotation @ [0, 0, 1], [1, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("translation", "shift", "no `translation`"),
        ("[0, 0, 4]", "[0, 4]", "3 numbers"),
        ("[0, 0, 1]]", "[0, 1]]", "`matrix` is not"),
        ("false", '"no"', "fisheye"),
        ("[left]", "[left", "not valid TOML"),
    ],
)
def test_a_bad_calibration_names_the_cause(tmp_path, old, new, cause):
    (tmp_path / "calib.toml").write_text(CALIBRATION.replace(old, new))
    with pytest.raises(InputError, match=f"calib.toml.*{cause}"):
        read_cameras(tmp_path / "calib.toml")


def test_real_detectors_files_are_read(real_data):
    folder = real_data("formats")
    for name, shape in {"alphapose/halpe26.json": (1234, 26), "pose2sim/multi/cam01_json": (100, 25)}.items():
        people = read_detections(folder / name).people
        assert (len(people), people[0].shape[1]) == shape
    assert len(read_cameras(folder / "pose2sim/Calib_qualisys.toml")) == 4
