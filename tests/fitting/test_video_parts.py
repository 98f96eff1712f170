import dataclasses

import jax
import numpy as np
import pytest
from filming import MATRIX, camera_at, detect, in_layout, points_of
from scipy.spatial.transform import Rotation
from synthetic import joints_of, walk

from nrmf_jax import InputError, metrics, observe_keypoints
from nrmf_jax.body import keypoints
from nrmf_jax.body.camera import Camera, guess_size
from nrmf_jax.body.keypoints import LIMB_JOINTS
from nrmf_jax.detect import tracking
from nrmf_jax.detect.sides import untangle
from nrmf_jax.detect.video import standing_axis
from nrmf_jax.fitting.levelling import level_by_feet, levelling
from nrmf_jax.fitting.shapes import lift_views
from nrmf_jax.fitting.sources.images import rough_joints
from nrmf_jax.fitting.views import Views, agree, triangulate
from nrmf_jax.fitting.windows import trim
from nrmf_jax.io.detections import Detections
from nrmf_jax.io.lifter_file import load_lifter

WALK = walk(60)
POINTS = points_of(WALK)
CAMERAS = [camera_at([5, 1.5, 1]), camera_at([-2, 2, 6]), camera_at([-3, 1, -3])]
SWAP_LEGS = np.where(keypoints.LEGS, keypoints.MIRROR, np.arange(25))


def test_distortion_follows_opencvs_formulas():
    x, y, (k1, k2, p1, p2, k3) = 0.3, -0.2, (-0.3, 0.1, 0.01, -0.02, 0.05)
    r2 = x * x + y * y
    radial = 1 + k1 * r2 + k2 * r2**2 + k3 * r2**3
    pinhole = x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x), y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y
    angle = np.arctan(r2**0.5)
    fisheye = np.array([x, y]) / r2**0.5 * angle * (1 + 0.1 * angle**2 - 0.05 * angle**4 + 0.02 * angle**8)
    for expected, options in (
        (pinhole, {"distortion": [k1, k2, p1, p2, k3]}),
        (fisheye, {"distortion": [0.1, -0.05, 0, 0.02], "fisheye": True}),
    ):
        camera = Camera(matrix=MATRIX, **options)
        pixels = camera.project(np.array([[[2 * x, 2 * y, 2]]]))
        np.testing.assert_allclose(pixels[0, 0], 1400 * np.array(expected) + [960, 540])
        np.testing.assert_allclose(camera.normalise(pixels)[0, 0], [x, y], atol=1e-7)


@pytest.mark.parametrize(
    "wrong", [{"matrix": MATRIX.T}, {"rotation": 2 * np.eye(3)}, {"translation": [1, 2]}, {"distortion": [np.nan]}]
)
def test_an_impossible_camera_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Camera(**{"matrix": MATRIX} | wrong)


def test_the_guessed_image_holds_the_keypoints():
    assert guess_size(np.array([[600, 400]])) == (640, 480)
    assert guess_size(np.array([[1000, 1400]])) == (1080, 1920)


def test_rays_of_fixed_moving_and_distorted_cameras_meet_at_the_points():
    poses = [camera_at([4, 1.5, 0.05 * frame]) for frame in range(60)]
    moving = Camera(matrix=MATRIX, rotation=[c.rotation for c in poses], translation=[c.translation for c in poses])
    cameras = [moving, dataclasses.replace(CAMERAS[1], distortion=[-0.3, 0.1, 0.01, 0])]
    views = Views.through(cameras, np.stack([detect(POINTS, camera) for camera in cameras]))
    np.testing.assert_allclose(jax.jit(triangulate)(views)[:60], POINTS, atol=2e-4)  # in float32
    assert standing_axis(views) == "y"
    assert standing_axis(views.turned(levelling(np.array([0.0, 0, -1])))) == "z"


def crowd(camera, *others):
    """The walker and the others, in a new order in each frame."""
    people = np.stack([detect(points, camera) for points in (POINTS, *others)], 1)
    return [np.random.default_rng(frame).permutation(row) for frame, row in enumerate(people)]


def test_one_person_is_followed_past_a_bystander_and_through_a_long_gap():
    bystander = np.tile(POINTS[30] - [3, 0, 0], (60, 1, 1))
    detections, expected = crowd(CAMERAS[0], bystander), detect(POINTS, CAMERAS[0])
    for frame in range(5, 25):
        detections[frame], expected[frame] = detect(bystander[:1], CAMERAS[0])[: frame % 2], 0
    np.testing.assert_allclose(tracking.follow([Detections(detections)], CAMERAS[:1], fps=30, person=0)[0][0], expected)
    second = tracking.follow([Detections(detections)], CAMERAS[:1], fps=30, person=1)[1][0]
    np.testing.assert_allclose(second[40], detect(bystander, CAMERAS[0])[40])
    with pytest.raises(InputError, match="no person 2"):
        tracking.follow([Detections(detections)], CAMERAS[:1], fps=30, person=2)


def test_views_agree_on_a_person_who_is_not_the_largest_in_one_and_absent_from_another():
    near = np.tile(POINTS[0] + [2.5, 0, 0], (60, 1, 1))
    stranger = list(detect(POINTS[::-1] + np.array([1.5, 0.6, 0]), CAMERAS[2])[:, None])
    found = tracking.follow(
        [*map(Detections, (crowd(CAMERAS[0], near), crowd(CAMERAS[1]), stranger))], CAMERAS, fps=30, person=0
    )[0]
    np.testing.assert_allclose(found[:2], [detect(POINTS, camera) for camera in CAMERAS[:2]])
    assert not found[2].any()


def test_swapped_legs_are_put_right_and_crossing_legs_are_left_alone():
    clean = detect(POINTS, CAMERAS[0], noise=1)
    np.testing.assert_array_equal(untangle(clean, fps=30), clean)
    swapped = clean.copy()
    for spell in (slice(0, 1), slice(20, 27), slice(41, 42)):
        swapped[spell] = clean[spell][:, SWAP_LEGS]
    np.testing.assert_array_equal(untangle(swapped, fps=30), clean)
    views = [Views.through(CAMERAS[:1], pixels[None]) for pixels in (clean[:, SWAP_LEGS], clean)]
    np.testing.assert_allclose(jax.jit(agree)(trim(views[0], 60), POINTS).image, views[1].image[:60])


@pytest.mark.parametrize("step", [8, 15, 17])
def test_sides_are_left_alone_between_frames_that_are_far_apart(step):
    sparse = detect(points_of(walk(300)), camera_at([14, 1, 6], (0, 1, 6)), noise=1)[::step]
    np.testing.assert_array_equal(untangle(sparse, fps=30 / step), sparse)
    assert (untangle(sparse, fps=30) != sparse).any()


@pytest.mark.parametrize("camera", CAMERAS)
def test_the_lifter_finds_facing_depth_and_gravity(camera):
    views = Views.through([camera], detect(POINTS, camera, noise=2)[None])
    shape, up = lift_views(load_lifter(), views, fps=30)
    joints = jax.jit(rough_joints)(*trim((views, shape.scaled(0.97)), 60), np.ones(60, bool))[:, LIMB_JOINTS]
    truth = joints_of(WALK)[:, LIMB_JOINTS]
    assert metrics.mpjpe(joints - joints.mean(1, keepdims=True), truth - truth.mean(1, keepdims=True)) < 0.06
    assert metrics.mpjpe(joints, truth) < 0.4
    assert up[1] / np.linalg.norm(up) > np.cos(np.radians(7))


def test_several_cameras_measure_a_child():
    seen = observe_keypoints(
        *(in_layout(detect(0.6 * POINTS, c, noise=1), "halpe26") for c in CAMERAS), cameras=CAMERAS
    )
    joints = jax.jit(rough_joints)(seen.views, seen.shape, np.ones(60, bool))
    assert metrics.mpjpe(joints[:, LIMB_JOINTS], 0.6 * joints_of(WALK)[:, LIMB_JOINTS]) < 0.02


def test_planted_feet_reveal_a_slope():
    tilt, joints = Rotation.from_rotvec([0.06, 0, 0]), joints_of(walk(200))
    touching = np.zeros((200, 8))
    touching[:, 4:6] = joints[:, 10:12, 1] < 0.04
    found = level_by_feet(joints @ tilt.as_matrix().T, touching, fps=30)
    np.testing.assert_allclose(found, tilt.apply([0, 1, 0]), atol=0.01)
