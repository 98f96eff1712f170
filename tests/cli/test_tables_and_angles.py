"""Tables in, and OpenSim's files out. Stand-ins take the solvers' place."""

import numpy as np
import pytest
from PIL import Image
from synthetic import fitted, walk

from nrmf_jax import joint_angles, read_observations, write_take
from nrmf_jax.body import keypoints
from nrmf_jax.body.marker_sets import marker_sites
from nrmf_jax.body.posing import world_frames
from nrmf_jax.cli import main
from nrmf_jax.detect.kinds import Kind
from nrmf_jax.files.paths import find_inputs
from nrmf_jax.io.angle_files import read_mot
from nrmf_jax.io.marker_files import read_markers
from nrmf_jax.tasks import surfaces

WALK = walk(12)
KEYPOINTS = keypoints.locate(*world_frames(WALK))
LABELS = {
    "L.ASIS": "LASI",
    "R.ASIS": "RASI",
    "V.Sacral": "SACR",
    "L.Knee.Lat": "LKNE",
    "L.Ankle.Lat": "LANK",
    "C7": "C7",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def save(path, names, points, fps=25):
    titles = ["time", *(f"{name}_{axis}" for name in names for axis in "xyz"[: points.shape[-1]])]
    rows = np.column_stack([np.arange(len(points)) / fps, points.reshape(len(points), -1)])
    np.savetxt(path, rows, "%.5f", ",", header=",".join(titles), comments="")


def test_a_table_of_markers_becomes_angles_and_markers_under_its_own_labels(monkeypatch):
    markers = marker_sites(LABELS.values()).on(*world_frames(WALK), WALK.skeleton.offsets)
    monkeypatch.setattr(surfaces, "fit_markers", lambda prior, positions, *_, **__: fitted(WALK, markers=positions))
    save("take.csv", LABELS, 1000 * markers[..., [2, 0, 1]])
    for output in ("out.mot", "out.trc"):
        assert main(["fit", "take.csv", "--up", "z", "-o", output]) == 0
    on_its_axes = markers[..., [2, 1, 0]] * [1, 1, -1]  # Z up becomes Y up by a quarter turn about X.
    file = read_markers("out.trc")
    np.testing.assert_allclose(
        file.positions[:, [file.labels.index(label) for label in LABELS]], 1000 * on_its_axes, atol=0.01
    )
    expected = joint_angles(WALK, markers=on_its_axes, labels=list(LABELS))
    np.testing.assert_allclose(read_mot("out.mot")["hip_flexion_l"], expected["hip_flexion_l"], atol=0.01)


def test_tables_of_keypoints_give_their_rate_and_their_points(prior):
    save("space.csv", keypoints.NAMES, 100 * KEYPOINTS)
    found = read_observations(prior, "space.csv")
    assert (found.fps, found.up) == (25, "y")
    np.testing.assert_allclose(
        found.observations[0].positions[:, keypoints.LEGS], KEYPOINTS[:, keypoints.LEGS], atol=1e-4
    )
    save("image.csv", keypoints.NAMES, KEYPOINTS[..., :2] * [300, -300] + 600)
    assert (read_observations(prior, "image.csv").fps, read_observations(prior, "image.csv", fps=50).fps) == (25, 50)


def test_any_take_becomes_angles_and_their_plot(capsys):
    write_take("walk.npz", WALK)
    assert main(["convert", "walk.npz", "-o", "walk.mot"]) == 0
    np.testing.assert_allclose(read_mot("walk.mot")["knee_angle_r"], joint_angles(WALK)["knee_angle_r"], atol=0.01)
    assert main(["view", "walk.mot", "-o", "plot.png"]) == 0 and Image.open("plot.png").size == (1200, 800)
    assert main(["view", "walk.mot"]) != 0 and "ending in .png" in capsys.readouterr().err


def test_reports_angles_and_exports_of_other_takes_are_no_inputs(tmp_path):
    (takes := tmp_path / "takes").mkdir()
    write_take(takes / "walk.npz", WALK)
    write_take(takes / "angles.csv", WALK)
    assert main(["convert", "takes", "-o", "out", "--to", "csv", "--report", "takes/report.csv"]) == 0
    for name in ("walk.csv", "run.csv"):
        save(takes / name, keypoints.NAMES, KEYPOINTS)
    assert [file.name for file, _ in find_inputs([takes], list(Kind))] == ["run.csv", "walk.npz"]
