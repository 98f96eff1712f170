import base64
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from synthetic import walk

from nrmf_jax.cli import main
from nrmf_jax.io.amass import write_result
from nrmf_jax.io.angle_files import write_angles

RESULT = Path(__file__).parents[1] / "fixtures" / "result_v1.npz"
WORM = """HIERARCHY
ROOT a { OFFSET 0 0 0 CHANNELS 6 Xposition Yposition Zposition Zrotation Xrotation Yrotation
JOINT b { OFFSET 0 1 0 CHANNELS 3 Zrotation Xrotation Yrotation End Site { OFFSET 0 1 0 } } }
MOTION
Frames: 2
Frame Time: 0.1
0 0 0 0 0 0 0 0 0
0 0 0 9 0 0 9 0 0
"""


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    np.save("points.npy", np.random.default_rng(0).normal(size=(31, 22, 3)))
    np.save("flat.npy", np.zeros((31, 66)))
    Path("worm.bvh").write_text(WORM)
    Path("empty.npy").touch()


def figures(path="view.html"):
    return json.loads(re.search('application/json">(.*?)</script>', Path(path).read_text("utf-8"))[1])["figures"]


def test_every_kind_of_input_gets_a_labelled_figure(capsys):
    assert main(["view", "points.npy", str(RESULT), "worm.bvh", "points.npy"]) == 0
    assert [figure["label"] for figure in figures()] == ["points.npy (1)", RESULT.name, "worm.bvh", "points.npy (4)"]
    assert "as sticks" in capsys.readouterr().out


def test_the_people_of_a_shot_share_a_scene_and_samples_join_their_fit():
    doubts = {"spread": np.full((4, 22), 0.3), "doubtful": np.array([False, False, True, False])}
    parts = ("", ".sample0", ".shot1.person1", ".shot2.person0", ".shot2.person1", ".shot2.person1.sample0")
    names = [f"a{part}.npz" for part in parts]
    for name in names:
        write_result(name, walk(4), extras=doubts)
    for scenes, joints in (("auto", [66, 66]), ("one", [132]), ("each", [22] * 6)):
        assert main(["view", *names, "--sticks", "--scenes", scenes, "--begin", "0.03"]) == 0
        assert [figure["parts"] for figure in figures()] == joints
        assert base64.b64decode(figures()[0]["doubtful"]) == bytes([0, 1, 0])
    assert "Red: an expected error" in Path("view.html").read_text("utf-8")


def test_the_samples_of_joint_angles_become_a_band_and_not_five_takes():
    names = ["a.mot", *(f"a.sample{index}.mot" for index in range(4))]
    for index, name in enumerate(names):
        write_angles(name, {"time": np.arange(3.0), "knee_angle_r": np.arange(3.0) * index})
    assert main(["view", *names, "-o", "a.png"]) == 0
    assert main(["view", *names, "-o", "a.png", "--scenes", "each"]) == 1


def test_begin_and_end_choose_the_frames():
    assert main(["view", "points.npy", "--fps", "10", "--begin", "1", "--end", "2", "--labels", "mine"]) == 0
    assert [(figure["label"], figure["frames"], figure["fps"]) for figure in figures()] == [("mine", 11, 10)]


@pytest.mark.parametrize("kind", ["PNG", "GIF"])
def test_the_suffix_chooses_the_picture(kind):
    assert main(["view", str(RESULT), "-o", f"new/a.{kind}", "--size", "48"]) == 0
    with Image.open(f"new/a.{kind}") as image:
        assert image.format == kind


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("points.npy -o a.mp4", ".html, .png or .gif"),
        ("absent.bvh", "absent.bvh"),
        ("empty.npy", "empty.npy"),
        ("flat.npy", "(31, 66)"),
        ("points.npy --begin 9", "ends at 1.00 s"),
        ("points.npy --columns 3", "--columns applies only to .png"),
        ("points.npy --rest first", "3D points, to which --rest does not apply"),
        ("worm.bvh --sticks --body open", "--sticks"),
        ("points.npy --labels a b", "2 labels for 1"),
        ("points.npy --fps 0", "impossible"),
        ("points.npy --fps 0.1 -o a.gif", "up to 60 s"),
        ("points.npy --size 0 -o a.png", "32 to 2048"),
        ("points.npy --body absent.pkl", "absent.pkl"),
    ],
)
def test_bad_input_gets_one_line_and_no_output(capsys, arguments, message):
    before = set(Path().iterdir())
    assert main(["view", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert set(Path().iterdir()) == before
