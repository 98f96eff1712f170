"""What the commands do, as public calls."""

import ast
import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest
from filming import camera_at, detect, in_layout, points_of
from synthetic import fitted, joints_of, quaternions, walk

import nrmf_jax
from benchmarks.accuracy.surface_scenes import wear_markers
from nrmf_jax import Archive, InputError, fit_file, read_observations, write_take
from nrmf_jax.body.marker_sets import VICON
from nrmf_jax.cli import main
from nrmf_jax.tasks import joints

WALK = walk(30)
TRUTH = joints_of(WALK)
Z_UP = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])  # on the right of row vectors


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_joints_markers_and_rotations_are_observed_in_metres_with_y_up(prior):
    np.save("joints.npy", 1000 * TRUTH @ Z_UP)
    seen = read_observations(prior, "joints.npy", units="mm", up="z", fps=60)
    np.testing.assert_allclose(seen.observations[0].positions, TRUTH, atol=1e-5)
    assert (seen.fps, seen.up, seen.floor) == (60, "z", "estimate")

    worn = wear_markers(nrmf_jax.load_body(), WALK, None, np.random.default_rng(0))
    lines = ["PathFileType\t4", "DataRate\tNumFrames\tNumMarkers\tUnits", f"50\t30\t{len(VICON)}\tmm"]
    lines += ["Frame#\tTime\t" + "\t\t\t".join(VICON), "\t\t" + "X\tY\tZ\t" * len(VICON)]
    lines += ["\t".join(map(str, [n + 1, n / 50, *row.ravel()])) for n, row in enumerate(1000 * worn @ Z_UP)]
    Path("markers.trc").write_text("\n".join(lines))
    seen = read_observations(prior, "markers.trc")
    (markers,) = seen.observations
    np.testing.assert_allclose(
        markers.positions[:, markers.labels.index("LKNE")], worn[:, VICON.index("LKNE")], 0, 1e-4
    )
    assert (seen.fps, seen.up) == (50, "z")

    write_take("take.npz", WALK, up="z")
    np.testing.assert_allclose(read_observations(prior, "take.npz").observations[0].translation, TRUTH[:, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("points", ["in space", "in an image"])
def test_the_observations_of_keypoints_can_be_fitted(prior, points):
    truth = points_of(WALK)
    np.save(
        "a.npy", in_layout(truth if points == "in space" else detect(truth, camera_at([4, 2.2, 4]), noise=1), "body25b")
    )
    seen = read_observations(prior, "a.npy", layout="body25b")
    found = joints_of(nrmf_jax.fit(prior, *seen.observations, fps=seen.fps, floor=seen.floor).motion)
    assert nrmf_jax.metrics.mpjpe(found, TRUTH, align="procrustes") < 0.06


def test_a_file_is_fitted_and_written(prior, monkeypatch):
    result = dataclasses.replace(fitted(WALK), residual=0.012)
    monkeypatch.setattr(joints, "fit_joints", lambda *_, **__: result)
    np.save("a.npy", TRUTH)
    found = fit_file(prior, "a.npy")
    assert found.fit is result and (found.residual, found.residual_unit) == (12, "mm") and len([*Path().iterdir()]) == 1
    assert fit_file(prior, Path("a.npy"), output="a.bvh").description.startswith("3D joints, 30 frames")
    np.testing.assert_allclose(joints_of(nrmf_jax.read_take("a.bvh").motion), TRUTH, atol=1e-3)


def test_the_library_names_arguments_and_the_command_flags(prior, capsys):
    np.save("a.npy", TRUTH)
    with pytest.raises(InputError, match=r"a\.npy: read as 3D points, to which `image_size` does not apply"):
        fit_file(prior, "a.npy", image_size=(4, 3))
    assert main(["fit", "a.npy", "-o", "a.npz", "--image-size", "4", "3"]) == 1
    assert "to which --image-size does not apply" in capsys.readouterr().err


def test_no_message_of_the_library_names_a_flag():
    found = []
    for file in Path(nrmf_jax.__file__).parent.rglob("*.py"):
        tree = ast.parse(file.read_text("utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and node not in docstrings and file.parent.name != "cli":
                prose = re.sub(
                    r"`(nrmf|pip) [^`]*`?|^blender .*", "", str(node.value)
                )  # A whole command may be quoted.
                found += [f"{file.name}: {prose}"] * bool(" " in prose and re.search(r"(^|[ (])--[a-z]", prose))
    assert not found


def test_an_archive_tells_each_outcome_in_order_and_counts_them(capsys):
    write_take("in/1.npz", WALK)
    Path("in/2.bvh").write_text("HIERARCHY")
    outcomes = []
    archive = Archive("in", "out", to="bvh", resume=True, on_outcome=outcomes.append)
    assert archive.convert(fps=60) == {"ok": 1, "failed": 1}
    assert [(Path(each.name).name, each.figures.get("fps")) for each in outcomes] == [("1.npz", 60), ("2.bvh", None)]
    assert archive.convert(fps=60) == {"finished before": 1, "failed": 1}
    assert capsys.readouterr() == ("", "")


def test_a_corpus_stops_at_a_bad_file_unless_errors_are_taken():
    write_take("in/1.npz", WALK)
    Path("in/2.bvh").write_text("HIERARCHY")
    with pytest.raises(InputError, match=r"2\.bvh"):
        nrmf_jax.prepare_corpus("in", "corpus")
    errors = []
    nrmf_jax.prepare_corpus("in", "corpus", on_error=errors.append)
    assert len(errors) == 1 and Path("corpus/corpus.json").exists()


@pytest.mark.slow
def test_the_blame_falls_on_the_joint_that_is_bent_backwards(prior):
    motion, knee = walk(60), WALK.skeleton.names.index("right_knee")
    motion.rotations[41, knee] = quaternions([-1.2, 0, 0])
    motion.rotations[5] = np.nan
    scores = nrmf_jax.score_motion(prior, motion)
    assert scores.blame["pose"][41].argmax() == knee
    for field in ("pose", "motion"):
        assert scores.blame[field][41, knee] > 3 * np.nanmedian(scores.blame[field][:, knee])
        assert np.isnan(scores.blame[field][5]).all()
        np.testing.assert_allclose(scores.blame[field][10:].sum(1), 1, atol=1e-5)
