import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from filming import MATRIX, camera_at, detect, in_layout, points_of
from PIL import Image
from scipy.spatial.transform import Rotation
from synthetic import fitted, joints_of, squats, walk

from nrmf_jax import InputError, Status, fit_keypoints, metrics, read_take, write_take
from nrmf_jax.body.keypoints import LIMB_JOINTS
from nrmf_jax.cli import main
from nrmf_jax.tasks import joints as joints_module
from nrmf_jax.tasks import surfaces

WALK = walk(60)
TRUTH = joints_of(WALK)
CAMERA = camera_at([4, 2.2, 4])
PIXELS = detect(points_of(WALK), CAMERA, noise=2)
Z_UP = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])  # on the right of row vectors


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def nrmf_fit(arguments):
    return main(["fit", *arguments.split()])


def limb_error(joints, truth=TRUTH, **options):
    return metrics.mpjpe(joints[:, LIMB_JOINTS], truth[:, LIMB_JOINTS], **options)


@pytest.mark.slow
def test_an_openpose_folder_becomes_an_upright_walk_on_the_floor(capsys):
    Path("video").mkdir()
    for frame, person in enumerate(in_layout(PIXELS, "body25")):
        people = [] if 20 <= frame < 24 else [{"pose_keypoints_2d": person.ravel().tolist()}]
        Path(f"video/{frame}_keypoints.json").write_text(json.dumps({"people": people}))
    assert nrmf_fit("video -o out.npz --image-size 1920 1080 --focal 1400 --picture out.png") == 0
    assert "2D body25 keypoints, 60 frames at 30 fps, the person seen in 56" in capsys.readouterr().out
    result = np.load("out.npz")
    joints, extrinsics = result["joints"], result["camera_extrinsics"][0, 0]
    assert limb_error(joints, align="procrustes") < 0.04
    assert np.abs(joints[..., 1] - TRUTH[..., 1])[:, LIMB_JOINTS].mean() < 0.07
    assert extrinsics[2, 2] < -0.9
    image = (joints[:, LIMB_JOINTS] @ extrinsics[:, :3].T + extrinsics[:, 3]) @ result["camera_matrix"][0].T
    assert np.median(np.abs(image[..., :2] / image[..., 2:] - CAMERA.project(TRUTH[:, LIMB_JOINTS]))) < 4
    assert len(np.unique(Image.open("out.png"))) > 50


@pytest.mark.slow
def test_a_calibrated_camera_and_a_floor_give_the_size_and_place_in_their_own_frame():
    small = 0.8 * points_of(WALK)
    np.save("view.npy", in_layout(detect(small, CAMERA, noise=1), "halpe26"))
    rotation = Rotation.from_matrix(CAMERA.rotation @ Z_UP).as_rotvec()
    pose = f"rotation = {rotation.tolist()}\ntranslation = {(100 * CAMERA.translation).tolist()}"
    Path("calib.toml").write_text(f"[one]\nmatrix = {MATRIX.tolist()}\n{pose}")
    assert nrmf_fit("view.npy --cameras calib.toml --units cm --floor 0 -o out.npz") == 0
    assert np.load("out.npz")["up"] == "z"
    assert limb_error(np.load("out.npz")["joints"], 0.8 * TRUTH @ Z_UP) < 0.15


@pytest.mark.slow
def test_one_image_gives_one_pose(prior):
    result = fit_keypoints(prior, in_layout(PIXELS[8], "coco17"))
    assert limb_error(joints_of(result.motion), TRUTH[8:9], align="procrustes") < 0.06


@pytest.mark.slow
def test_nonsense_stays_finite_and_is_not_called_converged(prior):
    result = fit_keypoints(prior, np.random.default_rng(0).uniform(100, 600, (60, 17, 2)), fps=24)
    assert result.status == Status.UNEXPLAINED and not result.converged
    assert np.isfinite(joints_of(result.motion)).all()


@pytest.mark.slow
def test_3d_keypoints_are_fitted_through_noise_and_gaps():
    points = in_layout(points_of(WALK), "body25b") + np.random.default_rng(0).normal(0, 0.02, (60, 25, 3))
    points[20:30, 9] = np.nan
    np.save("points.npy", points)
    assert nrmf_fit("points.npy -o out.npz") == 0
    assert limb_error(np.load("out.npz")["joints"]) < 0.02


@pytest.mark.slow
def test_a_regressors_estimates_are_refined_in_the_cameras_frame():
    rotations = Rotation.from_quat(WALK.rotations.reshape(-1, 4), scalar_first=True)
    noisy = rotations * Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.06, (len(rotations), 3)))
    matrices = noisy.as_matrix().reshape(60, 22, 3, 3)
    flip = np.diag([1, -1, -1])
    matrices[30] = np.nan
    np.savez("hmr.npz", global_orient=flip @ matrices[:, :1], body_pose=matrices[:, 1:], transl=WALK.translation @ flip)
    assert nrmf_fit("hmr.npz -o out.npz") == 0
    joints = np.load("out.npz")["joints"] @ flip
    given = joints_of(dataclasses.replace(WALK, rotations=noisy.as_quat(scalar_first=True).reshape(60, 22, 4)))
    assert limb_error(joints - joints[:, :1], TRUTH - TRUTH[:, :1]) < 0.7 * limb_error(given)


@pytest.mark.slow
def test_estimates_with_bones_of_their_own_tell_one_camera_the_size_and_distance(prior):
    skeleton = WALK.skeleton.with_offsets(0.75 * WALK.skeleton.offsets)
    child = dataclasses.replace(WALK, skeleton=skeleton, translation=0.75 * WALK.translation)
    pixels = in_layout(detect(0.75 * points_of(WALK), CAMERA, noise=1), "body25")
    result = fit_keypoints(prior, pixels, cameras=[CAMERA], up="y", estimates=child)
    np.testing.assert_allclose(result.motion.skeleton.offsets[1:], skeleton.offsets[1:], atol=1e-3)
    assert limb_error(joints_of(result.motion), 0.75 * TRUTH) < 0.15  # an adult would stand 2 m farther off


@pytest.mark.parametrize(("numbers", "covered"), [(range(5, 15), 10), (range(10), 5), (None, 10), (range(20, 30), 0)])
def test_estimates_are_lined_up_with_keypoints_by_their_frame_numbers(monkeypatch, capsys, numbers, covered):
    def fit_footage(prior, footage, *, estimates, **options):
        path = estimates.translation[:, 0]
        np.testing.assert_allclose(path[:covered], np.arange(5, 5 + covered), atol=1e-5)
        assert len(path) == 10 and np.isnan(path[covered:]).all()
        raise InputError("lined up")

    monkeypatch.setattr("nrmf_jax.tasks.people.fit_footage", fit_footage)
    people = [
        {"image_id": f"{n}.jpg", "keypoints": in_layout(PIXELS[n], "coco17").ravel().tolist()} for n in range(5, 15)
    ]
    Path("keypoints.json").write_text(json.dumps(people))
    rows, ids = np.array(numbers or range(20)), {} if numbers is None else {"frame_ids": numbers}
    np.savez("hmr.npz", pose=np.zeros((len(rows), 72)), transl=np.outer(rows, [1.0, 0, 0]), **ids)
    assert nrmf_fit("keypoints.json --estimates hmr.npz -o out.npz") == 1
    assert ("lined up" if covered else "frames 5 to 14") in capsys.readouterr().err


@pytest.fixture
def calls(monkeypatch):
    """Stands in for `fit_joints`, which has its own tests, and records what it is given."""
    calls = []

    def record(prior, joints, **options):
        calls.append((joints, options))
        return fitted(WALK, Status.CONVERGED if np.isfinite(joints).all() else Status.OUT_OF_STEPS)

    monkeypatch.setattr(joints_module, "fit_joints", record)
    return calls


def test_joints_go_in_and_come_back_in_their_own_units_and_axes(calls):
    np.save("in.npy", 1000 * TRUTH @ Z_UP)
    assert nrmf_fit("in.npy -o out.npz --units mm --up z --floor 0.02 --noise 0.005 --body open") == 0
    ((joints, options),) = calls
    np.testing.assert_allclose(joints, TRUTH, atol=1e-6)
    assert (options["floor"], options["noise"], options["fps"]) == pytest.approx((0.02, 0.005, 30))
    result = np.load("out.npz")
    np.testing.assert_allclose(result["joints"], 1000 * TRUTH @ Z_UP, atol=0.1)
    np.testing.assert_allclose(read_take("out.npz").motion.joints(), TRUTH, atol=1e-4)
    assert result["betas"].any() and result["joints_unit"] == 0.001


@pytest.mark.parametrize("units", ["", "--units mm"])
def test_a_unit_means_the_same_whether_detected_or_stated(monkeypatch, units):
    def fit_points(prior, body, clouds, *, floor, **options):
        assert floor == 0.02 and 1 < np.ptp(clouds[0][:, 1]) < 2
        return fitted(WALK, betas=np.ones(10))

    monkeypatch.setattr(surfaces, "fit_points", fit_points)
    np.savez("cloud.npz", points=1000 * TRUTH @ Z_UP)
    assert nrmf_fit(f"cloud.npz -o out.npz --floor 0.02 {units}") == 0
    result = np.load("out.npz")
    np.testing.assert_allclose(result["joints"], TRUTH @ Z_UP, atol=1e-4)
    assert (result["metres_per_input_unit"], result["body"], result["betas"][0]) == (0.001, "open", 1)


def test_an_option_need_only_suit_one_input_of_a_folder(calls, monkeypatch, capsys):
    monkeypatch.setattr(joints_module, "fit_estimates", lambda prior, motion, floor: fitted(motion))
    Path("in").mkdir()
    np.save("in/a.npy", TRUTH)
    write_take("in/b.npz", WALK)
    assert nrmf_fit("in/b.npz -o out --units m") == 1
    assert "--units does not apply" in capsys.readouterr().err
    write_take("in/c.bvh", WALK)
    assert nrmf_fit("in -o out --rest first --noise 0.01") == 0
    assert "rest pose first" in capsys.readouterr().out and len(list(Path("out").glob("[!.]*"))) == 3


@pytest.mark.parametrize("to", ["npz", "bvh", "glb", "smpl"])
def test_each_input_gets_one_line_and_a_bad_one_stops_no_other(calls, capsys, to):
    Path("in").mkdir()
    Path("in/a.npy").touch()
    np.save("in/b.npy", TRUTH)
    np.save("in/c.npy", np.where(TRUTH > 1.4, np.nan, TRUTH))
    assert nrmf_fit(f"in -o out --to {to}") == 1
    out, err = capsys.readouterr()
    assert ["NOT CONVERGE" in line for line in out.splitlines()] == [False, True]
    assert "a.npy" in err and err.count("\n") == 1
    assert sorted(path.name for path in Path("out").glob("[!.]*")) == [f"b.{to}", f"c.{to}"]


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (1000 * TRUTH, "", "--units, which may be mm"),
        (TRUTH, "--units mm", "--units, which may be m"),
        (TRUTH[:, :20], "", "no layout has 20"),
        (np.nan * TRUTH, "", "missing"),
        (TRUTH, "--height 1.8", "--height does not apply"),
        (PIXELS, "--units mm", "--units does not apply"),
        (PIXELS, "--layout coco17", "17 keypoints, not 25"),
        (PIXELS / [1920, 1080, 1], "", "not in pixels"),
        (PIXELS, "--fps 0", "frame rate"),
        (PIXELS, "--focal 900", "--image-size"),
        (PIXELS, "--height 180", "metres"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_file(capsys, array, options, cause):
    np.save("in.npy", array)
    assert nrmf_fit(f"in.npy -o out.npz {options}") == 1
    error = capsys.readouterr().err
    assert error.count("in.npy") == 1 and cause in error and error.count("\n") == 1
    assert not Path("out.npz").exists()


RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (TRUTH[:, RNG.permutation(22)], "order"),
        (TRUTH[:, [0, 1, 4, 7, 10, 2, 5, 8, 11, 3, 6, 9, 12, 15, 13, 16, 18, 20, 14, 17, 19, 21]], "order"),
        (RNG.uniform(0, 1, TRUTH.shape), "order"),
        (TRUTH / 0.3048, "--units"),
        (TRUTH * 0.3048, "--units"),
        (TRUTH * [-1, 1, 1], "mirrored"),
        (TRUTH * [1, -1, -1], "--up"),
        (TRUTH @ Z_UP, "--up"),
        (joints_of(squats(2)) * [1, -1, -1], "--up"),
    ],
    ids=["shuffled", "depth first", "random", "in feet", "too small", "mirrored", "Y down", "Z up", "Y down in place"],
)
@pytest.mark.slow
def test_what_is_no_human_as_it_was_read_is_refused_with_its_cause(capsys, array, cause):
    np.save("in.npy", array)
    assert nrmf_fit("in.npy -o out.npz") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "in.npy" in line and cause in line and not Path("out.npz").exists()
