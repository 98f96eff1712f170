"""Every command accepts the same files, and says the same about them. Stand-ins take the solvers' place."""

import io
import json
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from synthetic import fitted, joints_of, walk

from nrmf_jax import read_take, write_take
from nrmf_jax.cli import main
from nrmf_jax.files.paths import find_views
from nrmf_jax.tasks import cleaning, inbetween
from nrmf_jax.tasks import joints as joints_module

WALK = walk(12)
TRUTH = joints_of(WALK)
POSES = Rotation.from_quat(WALK.rotations, scalar_first=True).as_rotvec().reshape(12, 66)
COMMANDS = ["fit -o out.npz", "clean -o out.npz", "convert -o out.npz", "score --worst 1", "view -o out.html"]


@pytest.fixture(autouse=True)
def fits(tmp_path, monkeypatch):
    """What `fit_joints` is given."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls = []

    def fit_joints(prior, joints, *, fps, **options):
        calls.append((joints, fps))
        return fitted(walk(len(joints), fps))

    monkeypatch.setattr(joints_module, "fit_joints", fit_joints)
    monkeypatch.setattr(joints_module, "fit_estimates", lambda prior, motion, floor: fitted(motion))
    monkeypatch.setattr(
        cleaning, "clean_motion", lambda _, motion, **__: fitted(motion, noise=0.0, pops=None, skate=(0.0, 0.0))
    )
    return calls


def nrmf(arguments):
    return main(arguments.split())


def features_of(joints, headings):
    """HumanML3D's encoding, in which `headings` turn each frame to face +Z."""
    turns, features = Rotation.from_rotvec(np.outer(headings, [0, 1, 0])), np.zeros((len(joints) - 1, 263))
    local = np.stack([turns.apply(joint - joints[:, 0] * [1, 0, 1]) for joint in joints.swapaxes(0, 1)], 1)
    features[:, 0] = np.arcsin((turns[1:] * turns[:-1].inv()).as_quat()[:, 1])
    features[:, 1:3] = turns[1:].apply(np.diff(joints[:, 0], axis=0))[:, [0, 2]]
    features[:, 3], features[:, 4:67] = joints[:-1, 0, 1], local[:-1, 1:].reshape(-1, 63)
    return features


def save_mdm(path):
    motion = np.stack([TRUTH + n for n in range(3)]).transpose(0, 2, 3, 1)
    np.save(path, {"motion": motion, "text": ["a", "b", "c"], "lengths": np.array([12, 7, 12]), "num_samples": 3})


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_reads_a_regressors_file_alike(capsys, command):
    joblib.dump({n: {"pose": POSES[n:], "trans": WALK.translation[n:]} for n in (0, 2)}, "a.pkl")
    assert nrmf(f"{command} --person 1 a.pkl") == 0
    said = "SMPL estimates, units m, Y up; 10 frames at 30 fps; 2 people, of whom this is --person 1"
    assert said in capsys.readouterr().out


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_refuses_an_unknown_file_alike(capsys, command):
    Path("a.blend").touch()
    assert nrmf(f"{command} a.blend") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("nrmf: error: a.blend: ") and "a Blender project" in line


@pytest.mark.parametrize("command", ["fit", "clean", "convert --to npz"])
def test_unknown_and_absent_files_stop_no_other(capsys, command):
    Path("b.blend").touch()
    write_take("b.npz", WALK)
    assert nrmf(f"{command} -o out b.blend absent.bvh b.npz") == 1
    assert capsys.readouterr().err.count("error") == 2 and [file.name for file in Path("out").glob("[!.]*")] == [
        "b.npz"
    ]


def test_what_a_folder_holds_besides_motion_is_passed_over(capsys):
    write_take("in/a.npz", WALK)
    np.save("in/a.npy", TRUTH)
    np.savez("in/shape.npz", betas=np.zeros(16))
    assert nrmf("convert in -o out --to bvh") == 0
    assert capsys.readouterr().err.count("skipped") == 2 and Path("out/a.bvh").exists()


def test_positions_with_a_confidence_are_not_scored_as_quaternions(capsys):
    np.save("a.npy", np.dstack([TRUTH - TRUTH[:, :1], np.ones((12, 22))]))
    assert nrmf("score a.npy") == 1
    assert "holds 3D points, not rotations" in capsys.readouterr().err
    assert nrmf("view a.npy") == nrmf("fit a.npy -o out.npz") == 0


@pytest.mark.parametrize("layout", [lambda x: x, lambda x: x[None], lambda x: x.T[None, :, None]])
def test_humanml3ds_features_are_fitted_as_their_joints(fits, layout):
    np.save("a.npy", layout(features_of(TRUTH, 0.2 * np.arange(12))))
    assert nrmf("fit a.npy -o out.npz") == 0
    np.testing.assert_allclose(fits[0][0], TRUTH[:-1], atol=1e-6)
    assert fits[0][1] == np.load("out.npz")["mocap_framerate"] == 20


def test_normalised_features_are_refused(capsys):
    np.save("a.npy", np.random.default_rng(0).normal(size=(40, 263)))
    assert nrmf("fit a.npy -o out.npz") == 1
    assert "Std" in capsys.readouterr().err


@pytest.mark.parametrize("command", COMMANDS[:3])
def test_each_of_mdms_samples_gets_an_output(fits, command):
    save_mdm("results.npy")
    assert nrmf(f"{command} results.npy") == 0
    np.testing.assert_allclose(fits[1][0], TRUTH[:7] + 1)
    results = [np.load(f"out_{n:03}.npz") for n in range(3)]
    assert [(len(result["poses"]), result["text"]) for result in results] == [(12, "a"), (7, "b"), (12, "c")]
    assert nrmf(f"{command} --person 2 results.npy") == 0 and np.load("out.npz")["text"] == "c"


def test_each_of_mdms_samples_is_scored_and_drawn(capsys):
    save_mdm("results.npy")
    assert nrmf("score results.npy --json") == 0
    names = [f"results.npy#{n}" for n in range(3)]
    assert [json.loads(line)["file"] for line in capsys.readouterr().out.splitlines()] == names
    assert nrmf("view results.npy") == 0 and all(name in Path("view.html").read_text("utf-8") for name in names)


@pytest.mark.parametrize("given", ["folder", "shell", "shell without punctuation", "by hand"])
@pytest.mark.parametrize("calibrated", ["in order", "as text", "unnumbered"])
def test_eleven_views_meet_their_own_cameras(given, calibrated):
    numbers = sorted(range(1, 12), key=str if calibrated == "as text" else int)
    names = [f"cam{'x' * n if calibrated == 'unnumbered' else n}" for n in numbers]
    Path("calib.toml").write_text("".join(f"[{name}]\nmatrix = [[9, 0, 5], [0, 9, 4], [0, 0, 1]]\n" for name in names))
    views = [Path(f"in/cam{n}_json") for n in numbers]
    for view in views:
        view.mkdir(parents=True)
        (view / "f_0.json").write_text('{"people": []}')
    inputs = {
        "folder": [Path("in")],
        "shell": sorted(views, key=str),
        "shell without punctuation": sorted(views, key=lambda view: view.name.replace("_", "")),
        "by hand": views[::-1],
    }[given]
    assert find_views(inputs, Path("calib.toml")) == (inputs if given == "by hand" else views)


def test_a_name_that_the_console_cannot_print_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "cp1252"))
    write_take("歩く.npz", WALK)
    assert nrmf("convert 歩く.npz -o 歩く.bvh") == 0
    assert printed.getvalue().startswith(rb"\u6b69\u304f.npz") and Path("歩く.bvh").exists()


@pytest.mark.parametrize("inputs", ["a.npz b.npz --align", "a.npz"])
def test_a_transition_keeps_the_axes_shape_and_hands_of_its_takes(monkeypatch, inputs):
    monkeypatch.setattr(inbetween, "inbetween", lambda prior, motion, **_: walk(motion.frames))
    write_take("z.npz", WALK, up="z")
    for name, hands in {"a.npz": 0.1, "b.npz": 0.3}.items():
        poses = np.hstack([np.load("z.npz")["poses"][:, :66], np.full((12, 90), hands)])
        np.savez(name, poses=poses, trans=np.load("z.npz")["trans"], betas=np.ones(16), mocap_framerate=30)
    assert nrmf(f"inbetween {inputs} --seconds 0.5 -o out.npz") == 0
    result = np.load("out.npz")
    assert result["up"] == "z" and result["betas"].all() and read_take("out.npz").motion.frames == len(result["poses"])
    np.testing.assert_allclose(result["poses"][:12, 66:], 0.1)
    np.testing.assert_allclose(result["poses"][-12:, 66:], 0.3 if "b" in inputs else 0.1)
