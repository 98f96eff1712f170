"""Videos that the tests render, through the real detector."""

import dataclasses
import itertools
import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from filming import camera_at
from PIL import Image
from synthetic import joints_of, walk

import nrmf_jax
from nrmf_jax import InputError, metrics
from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import guess_camera
from nrmf_jax.body.posing import world_frames
from nrmf_jax.cli import main
from nrmf_jax.detect.blazepose import BlazePose
from nrmf_jax.detect.video import read_footage
from nrmf_jax.detect.watching import watch_all
from nrmf_jax.io import detector_files
from nrmf_jax.io.detections import read_detections
from nrmf_jax.io.video_file import open_film, video_writer

pytest.importorskip("ai_edge_litert", reason="needs the extra `video`")
from tools.lifter import film, studio

WALK = walk(40, 25.0)
CAMERA = dataclasses.replace(camera_at([2.6, 1.4, 3.6], (0, 0.9, 1)), matrix=guess_camera((480, 400), 480).matrix)
LANDMARKS = [11, 12, 13, 14, 15, 16, 23, 24, 25, 26, 27, 28]
TRUTH = joints_of(WALK)[:, keypoints.LIMB_JOINTS]


def actor(seed, shirt):
    dressed = studio.dress(nrmf_jax.load_body(), WALK.skeleton, np.random.default_rng(seed))
    dressed.colours[np.abs(nrmf_jax.load_body().template[:, 1] + 0.25) < 0.47] = shirt
    return dressed


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("video") / "walk.mp4"
    studio.record(path, [(WALK, actor(1, (40, 40, 190)))], CAMERA, np.random.default_rng(1), fps=25)
    return path


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_video_becomes_motion_that_beats_the_detector_and_can_be_fitted_again(clip, prior, capsys):
    assert main(f"fit {clip} -o walk.npz --detections seen.json --overlay drawn.mp4".split()) == 0
    assert "40 frames at 25 fps, the person seen in 40; image 480 x 400" in capsys.readouterr().out
    joints, seen = np.load("walk.npz")["joints"], np.stack([each[0] for each in read_detections("seen.json").people])
    ours, theirs = (
        metrics.mpjpe(found, TRUTH, align="procrustes")
        for found in (joints[:, keypoints.LIMB_JOINTS], seen[:, LANDMARKS, 3:])
    )
    assert ours < 0.8 * theirs
    assert np.abs(joints[:, keypoints.LIMB_JOINTS, 1] - TRUTH[..., 1]).mean() < 0.1
    assert metrics.mpjpe(joints_of(nrmf_jax.fit_keypoints(prior, "seen.json").motion), joints) < 0.003

    (_, before), (_, after) = (list(open_film(path).frames())[20] for path in (clip, "drawn.mp4"))
    changed = np.argwhere(np.abs(np.int16(after) - before).max(-1) > 70)[:, ::-1]
    assert len(changed) > 300 and np.abs(changed.mean(0) - CAMERA.project(TRUTH)[20].mean(0)).max() < 25

    np.save("world.npy", seen[..., [3, 4, 5, 2]])
    assert main(["fit", "world.npy", "--fps", "25", "-o", "world.npz"]) == 0
    lifted = np.load("world.npz")["joints"][:, keypoints.LIMB_JOINTS]
    assert metrics.mpjpe(lifted, TRUTH, align="procrustes") < 0.8 * theirs


@pytest.mark.slow
def test_a_pan_and_a_fixed_shot_become_two_takes_and_the_pan_keeps_its_path(clip, prior, capsys):
    centre = np.array([3.4, 1.4, 1.6])
    rotations = np.stack([camera_at(centre, hips).rotation for hips in WALK.translation * [1, 0, 1] + [0, 0.9, 0]])
    panning = dataclasses.replace(CAMERA, rotation=rotations, translation=-rotations @ centre)
    studio.record(Path("pan.mp4"), [(WALK, actor(1, (40, 40, 190)))], panning, np.random.default_rng(2), fps=25)
    with video_writer(Path("both.mp4"), (480, 400), 25) as write:
        for _, image in itertools.chain(open_film("pan.mp4").frames(), open_film(clip).frames()):
            write(image)
    Path("a.shot3.npz").touch()
    assert main(["fit", "both.mp4", "-o", "a.npz", "--detections", "seen.json", "--overlay", "drawn.mp4"]) == 0
    line = capsys.readouterr().out
    assert re.search("shot 1.*measured focal.*up to 2[789] degrees.*a.shot2.npz.*frame 40.*a fixed camera", line)
    assert "a.shot3.npz is left from an earlier run" in line

    pan, fixed = np.load("a.npz"), np.load("a.shot2.npz")
    assert (len(pan["joints"]), len(fixed["joints"]), fixed["first_frame"]) == (40, 40, 40)
    assert pan["camera_matrix"][0, 0, 0] == pytest.approx(480, rel=0.05)
    turns = pan["camera_extrinsics"][:, 0, :, :3]
    np.testing.assert_allclose(turns @ turns[0].T, rotations @ rotations[0].T, atol=0.02)
    walked, true = (np.linalg.norm(path[-1] - path[0]) for path in (pan["joints"][:, 0], WALK.translation))
    assert walked == pytest.approx(true, rel=0.15)

    (_, before), (_, after) = (next(open_film(path).frames(60)) for path in ("both.mp4", "drawn.mp4"))
    changed = np.argwhere(np.abs(np.int16(after) - before).max(-1) > 70)[:, ::-1]
    assert np.abs(changed.mean(0) - CAMERA.project(TRUTH)[20].mean(0)).max() < 25
    (_,), (again,) = nrmf_jax.fit_shots(prior, "seen.json")
    assert again.first_frame == 40 and metrics.mpjpe(joints_of(again.motion), fixed["joints"]) < 0.003
    with pytest.warns(UserWarning, match="2 takes"):
        assert nrmf_jax.fit_keypoints(prior, "seen.json").first_frame == 0


def test_a_photo_is_turned_as_its_exif_asks_and_frames_go_by_their_numbers(clip, prior):
    images = [Image.fromarray(image[..., ::-1]) for _, image in open_film(clip).frames()]
    exif = Image.Exif()
    exif[0x0112] = 6  # to be turned clockwise
    images[20].rotate(90, expand=True).save("photo.jpg", exif=exif)
    result = nrmf_jax.fit_video(prior, "photo.jpg", focal=480)
    assert np.median(np.abs(result.reproject()[0, 0, keypoints.LIMB_JOINTS] - CAMERA.project(TRUTH)[20])) < 6

    Path("frames").mkdir()
    for number in (8, 9, 11):
        images[number].save(f"frames/{number}.png")
    (seen,) = watch_all(["frames"], person=0, detector=None, progress=None)
    assert seen.first == 8 and [len(people) for people in seen.people] == [1, 1, 0, 1]


def test_one_person_is_followed_through_an_absence_while_another_takes_their_place():
    frames = np.arange(40)[:, None]
    away = (frames >= 12) & (frames < 26)
    red = dataclasses.replace(WALK, translation=np.where(away, np.nan, WALK.translation))
    green = dataclasses.replace(WALK, translation=WALK.translation + np.where(away, 0, [-1.6, 0, 0.3]))
    takes = [(green, actor(2, (60, 170, 50))), (red, actor(1, (40, 40, 190)))]
    studio.record(Path("two.mp4"), takes, CAMERA, np.random.default_rng(1), fps=10)
    views = watch_all(["two.mp4"], person=0, detector=None, progress=None)
    (track,) = read_footage(views, None, layout=None, fps=None, person=0).pixels
    found = track[..., 2].any(1)
    assert not found[12:26].any() and all(len(people) for people in views[0].people[12:26])
    assert found[:12].sum() > 8 and found[26:].sum() > 8
    misses = np.abs(track[:, keypoints.AT_JOINTS, :2] - CAMERA.project(TRUTH))[found]
    assert np.median(misses, (1, 2)).max() < 12


def test_what_cannot_be_fitted_gets_one_line_and_no_output(clip, capfd, monkeypatch):
    Path("cut.mp4").write_bytes(clip.read_bytes()[:9000])
    Path("text.mov").write_text("no video")
    Image.new("RGB", (200, 200), "grey").save("empty.jpg")
    studio.record(Path("whole.avi"), [(WALK, actor(1, (40, 40, 190)))], CAMERA, np.random.default_rng(1))
    Path("cut.avi").write_bytes(Path("whole.avi").read_bytes()[:40_000])
    detector_files.load_networks()
    cases = {"cut.mp4": "cut short", "cut.avi": "of its 1.3 seconds", "text.mov": "no video", "empty.jpg": "no person"}
    cases |= {"whole.avi --detector text.mov": "not a pose detector", "whole.avi": "[video]"}
    for arguments, cause in cases.items():
        if cause == "[video]":
            monkeypatch.setitem(sys.modules, "cv2", None)
        capfd.readouterr()
        assert main(f"fit {arguments} -o out.bvh --detections seen.json".split()) == 1
        line = capfd.readouterr().err
        assert line.count("\n") == 1, line
        assert cause in line and arguments.split()[-1] in line
        assert not Path("out.bvh").exists() and not Path("seen.json").exists()


def test_the_lifters_examples_hold_what_the_detector_saw_of_the_true_joints(monkeypatch):
    for chance in ("_BLURRED", "_CROPPED", "_OCCLUDED", "_CROWDED"):
        monkeypatch.setattr(film, chance, 1.0)
    rng, (joints, matrices) = np.random.default_rng(0), world_frames(WALK)
    bodies = film.Bodies(joints[None, : film.FRAMES], matrices[None, : film.FRAMES], WALK.skeleton.offsets[None])
    clip = film.Filmed(*(each[0] for each in film.in_cameras(bodies, rng)))
    film.film(clip, bodies.offsets[0], nrmf_jax.load_body(), BlazePose(detector_files.load_networks()), rng)
    true = clip.joints[:, keypoints.LIMB_JOINTS]
    assert np.median(np.abs(clip.landmarks[:, LANDMARKS, :2] * true[..., 2:] - true[..., :2])) < 0.06


def test_weights_are_checked_and_fetched_only_once(tmp_path, monkeypatch, capsys):
    genuine, served, calls = detector_files.load_networks(), [], []

    def pip(command, cwd, **options):
        calls.append(command)
        with zipfile.ZipFile(Path(cwd, "mediapipe.whl"), "w") as wheel:
            for name, content in zip(("pose_detection", "pose_landmark_full"), served, strict=True):
                wheel.writestr(f"mediapipe/modules/{name}.tflite", content)
        return subprocess.CompletedProcess(command, 0, "", "")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(subprocess, "run", pip)
    served[:] = genuine.finder, b"something else"
    with pytest.raises(InputError, match="checksum"):
        detector_files.load_networks()
    served[:] = genuine
    assert detector_files.load_networks() == detector_files.load_networks() == genuine
    assert len(calls) == 2 and "fetching the pose detector once" in capsys.readouterr().err


def test_detections_of_version_1_open_and_newer_ones_are_refused():
    fixture = Path(__file__).parents[1] / "fixtures/detections_v1.json"
    found = read_detections(fixture)
    assert (found.first, found.identities, found.fps, found.size) == (7, [[3], []], 25, (64, 48))
    np.testing.assert_array_equal(found.people[0], np.arange(198).reshape(1, 33, 6))
    Path("newer.json").write_text(json.dumps(json.loads(fixture.read_text()) | {"version": 4}))
    with pytest.raises(InputError, match="upgrade"):
        read_detections("newer.json")
