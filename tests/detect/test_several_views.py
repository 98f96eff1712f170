"""Views without a calibration or a common clock."""

import dataclasses
import tomllib
from pathlib import Path

import numpy as np
import pytest
from filming import camera_at, detect, in_layout, points_of
from scipy.spatial.transform import Rotation
from synthetic import fitted, joints_of, squats, walk

import nrmf_jax
from nrmf_jax import InputError, metrics
from nrmf_jax.body import keypoints
from nrmf_jax.cli import main
from nrmf_jax.detect.several_views import follow_views
from nrmf_jax.detect.video import read_footage
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.detections import Detections
from nrmf_jax.viz import _overlay

FINE = 120  # frames per second of the motions, of which each view takes some
SQUATS = squats(4, FINE)
POINTS = points_of(SQUATS)
CENTRES = np.array([[3, 1.5, 2.5], [-2.5, 2.2, 3], [-1, 0.9, -3.5]])
CAMERAS = [camera_at(centre, (0, 0.9, 0)) for centre in CENTRES]
START = 60  # of the first view


def view(camera, offset=0.0, fps=30, points=POINTS, others=()):
    """Two and a half seconds from a camera that began `offset` before the first."""
    frames = START - round(offset * FINE) + np.arange(0, 300, FINE // fps)
    people = [in_layout(detect(each[frames], camera, noise=2), "body25") for each in (*others, points)]
    return Detections(list(np.stack(people, 1)), fps=fps, size=(1920, 1080))


def read(views, cameras, **options):
    return read_footage(views, cameras, layout="body25", fps=None, person=0, **options)


def centre_of(camera):
    return -camera.translation @ camera.rotation


def test_offsets_and_rates_are_found_with_a_calibration_and_the_keypoints_brought_to_one_clock():
    footage = read([view(CAMERAS[0]), view(CAMERAS[1], 0.45), view(CAMERAS[2], -0.325, fps=24)], CAMERAS)
    np.testing.assert_allclose(footage.timing.offsets, [0, 0.45, -0.325], atol=0.01)
    for camera, pixels in zip(CAMERAS, footage.pixels, strict=True):
        expected = camera.project(POINTS[START::4][: len(pixels)])
        assert np.median(np.abs(pixels[..., :2] - expected)[pixels[..., 2] > 0]) < 2


def test_synchronised_views_stay_as_they_are_under_a_faulty_calibration():
    points = points_of(walk(480, FINE))
    views = [view(camera, points=points - [0, 0, 2]) for camera in CAMERAS]
    stated = [*CAMERAS[:2], CAMERAS[2].in_world(np.eye(3), np.array([0, 0.02, 0.06]))]
    assert read(views, stated).timing.offsets == (0, 0, 0)
    assert read(views, stated, offsets=[1, 1, 1.1]).timing.offsets == pytest.approx((0, 0, 0.1))


def test_cameras_and_offsets_are_found_past_a_larger_bystander_and_from_a_camera_on_its_side():
    roll = Rotation.from_euler("z", 90, degrees=True).as_matrix()
    sideways = dataclasses.replace(
        CAMERAS[2], rotation=roll @ CAMERAS[2].rotation, translation=roll @ CAMERAS[2].translation
    )
    bystander = np.tile(POINTS[0] + [1.5, 0, 0.3], (len(POINTS), 1, 1))
    views = [view(CAMERAS[0], others=[bystander]), view(CAMERAS[1], 0.45), view(sideways, -0.325, fps=24)]
    footage = read(views, "auto")
    np.testing.assert_allclose(footage.timing.offsets, [0, 0.45, -0.325], atol=0.01)
    assert not footage.timing.ambiguous
    for found, true in zip(footage.cameras, [*CAMERAS[:2], sideways], strict=True):
        turn = Rotation.from_matrix(found.rotation @ CAMERAS[0].rotation @ true.rotation.T)
        assert np.degrees(turn.magnitude()) < 2
        np.testing.assert_allclose(centre_of(found) @ CAMERAS[0].rotation + CENTRES[0], centre_of(true), atol=0.5)


def test_frames_in_which_blazepose_turns_the_person_round_do_not_mislead():
    tracks = [detect(POINTS[START - 36 * n :: 4][:75], camera, noise=2) for n, camera in enumerate(CAMERAS[:2])]
    # Its pose is then wrong as well.
    tracks[1][22:52] = detect(points_of(walk(30)) - [0, 0, 0.5], CAMERAS[1])[:, keypoints.MIRROR]
    views = [Detections(list(track[:, None]), size=(1920, 1080)) for track in tracks]
    found = follow_views(views, None, rates=[30, 30], person=0, blazepose=True, offsets=None, size=None, focal=None)
    assert found.timing.offsets[1] == pytest.approx(0.3, abs=0.02)


def test_a_motion_that_repeats_is_called_unsure_until_the_offsets_are_given():
    motion = walk(480, FINE, cadence=1.5)
    points = points_of(motion) - motion.translation[:, None] * [1, 0, 1]
    views = [view(CAMERAS[0], points=points), view(CAMERAS[1], 0.3, points=points)]
    with pytest.warns(UserWarning, match="VIEW 2 IS UNSURE"):
        read(views, "auto")
    assert read(views, "auto", offsets=[0, 0.3]).timing == (pytest.approx((0, 0.3)), (30, 30), ())


def test_what_cannot_be_calibrated_is_refused():
    views = [view(camera) for camera in CAMERAS[:2]]
    nobody = views[0]._replace(people=[people[:0] for people in views[0].people])
    stranger = view(CAMERAS[2], points=points_of(walk(480, FINE)) - [0, 0, 2])
    for given, options, message in (
        (views[:1], {}, "several views"),
        ([views[0], nobody], {}, "view 2 shows nobody"),
        ([views[0], stranger], {}, "not show one motion"),
        (views, {"offsets": [0]}, "as many `offsets`"),
        (views, {"offsets": [0, 9]}, "nobody at the same time"),
    ):
        with pytest.raises(InputError, match=message):
            read(given, "auto", **options)


def test_a_written_calibration_has_pose2sims_keys_and_reads_back(tmp_path):
    moving = dataclasses.replace(CAMERAS[1], translation=np.eye(3), distortion=[0.1, 0, 0, 0.01], fisheye=True)
    nrmf_jax.write_cameras(tmp_path / "a.toml", [CAMERAS[0], moving])
    table = tomllib.loads((tmp_path / "a.toml").read_text())["cam_01"]
    assert list(table) == ["name", "size", "matrix", "distortions", "rotation", "translation", "fisheye"]
    assert table["size"] == [1920, 1080]
    for back, camera in zip(read_cameras(tmp_path / "a.toml").values(), [CAMERAS[0], moving], strict=True):
        np.testing.assert_allclose(back.project(POINTS[:3]), camera.project(POINTS[:3]), atol=1e-6)


def test_an_overlay_follows_a_views_own_clock():
    fit = fitted(walk(30), cameras=(), keypoints=np.ones((2, 30, 25, 3)), offsets=np.array([0, 0.25]), first_frame=0)
    seconds = np.broadcast_to(np.arange(30)[:, None, None] / 30, (30, 47, 2))
    track = _overlay._track(fit, seconds, 1, 60.0, 0)
    np.testing.assert_allclose(track.pixels[:, 0, 0], (track.first + np.arange(59)) / 60 - 0.25, atol=1e-9)


@pytest.mark.slow
def test_the_command_fits_two_phones_in_a_level_world_and_its_calibration_serves_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, each in (("a", view(CAMERAS[0])), ("b", view(CAMERAS[1], 0.3))):
        np.save(name, np.stack(each.people))
    assert main("fit a.npy b.npy --cameras auto --image-size 1920 1080 --height 1.6 -o out.npz".split()) == 0  # noqa: SIM905
    assert "the cameras are in out.cameras.toml" in capsys.readouterr().out
    result, truth = np.load("out.npz"), joints_of(SQUATS)[START::4][:75]
    joints = result["joints"]
    assert result["camera_offsets"][1] == pytest.approx(0.3, abs=0.01) and result["up"] == "y"
    assert metrics.mpjpe(joints.reshape(1, -1, 3), truth.reshape(1, -1, 3), align="procrustes") < 0.03
    np.testing.assert_allclose(joints[..., 1].mean(0), truth[..., 1].mean(0) * 1.6 / 1.77, atol=0.07)

    assert main(["fit", "a.npy", "b.npy", "--cameras", "out.cameras.toml", "-o", "again.npz"]) == 0
    assert "lined up by offsets of 0 0.3" in capsys.readouterr().out.replace("0.29", "0.3")
    assert metrics.mpjpe(np.load("again.npz")["joints"], joints) < 0.01
    assert not Path("again.cameras.toml").exists()
