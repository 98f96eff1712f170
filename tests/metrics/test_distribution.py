import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

from nrmf_jax import InputError, Motion, Skeleton, metrics
from nrmf_jax.body import quaternions as quat
from nrmf_jax.metrics._distribution import frechet_distance

ARM = Skeleton(("root", "elbow", "hand"), (-1, 0, 1), np.array([[0, 0, 0], [1, 0, 0], [1, 0, 0]], np.float32))


def random_poses(seed, *shape):
    return quat.unit(np.random.default_rng(seed).normal(size=(*shape, 4)))


def test_frechet_distance_matches_the_matrix_square_root():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 5)), 1 + rng.normal(size=(90, 5))
    first, second = np.cov(a.T), np.cov(b.T)
    trace = np.trace(first + second - 2 * scipy.linalg.sqrtm(first @ second).real)
    assert frechet_distance(a, b) == pytest.approx(np.sum((a.mean(0) - b.mean(0)) ** 2) + trace)


def test_two_poses_a_quarter_turn_apart():
    straight, bent = quat.exp(np.zeros((2, 3))), quat.exp(np.array([[0, 0, np.pi / 2], [0, 0, 0]]))
    assert metrics.apd([straight, bent], ARM) == pytest.approx(2**0.5 / 2)
    assert metrics.pose_fid([straight] * 2, [bent] * 2, ARM) == pytest.approx(2)


def test_nearest_distance_matches_scipy_whatever_the_signs():
    poses, training = random_poses(0, 2, 3, 2), random_poses(1, 7, 2)

    def angle(a, b):
        return (Rotation.from_quat(a, scalar_first=True).inv() * Rotation.from_quat(b, scalar_first=True)).magnitude()

    expected = [[min(angle(pose, other).mean() for other in training) for pose in row] for row in poses]
    np.testing.assert_allclose(metrics.nearest_distance(poses, -training), expected, atol=1e-4)


def test_motion_fid_sees_speed_but_not_heading():
    rotations = quat.exp(0.05 * np.random.default_rng(0).normal(size=(3, 20, 3, 3)).cumsum(1))
    path, turn = np.linspace([0, 0, 0], [1, 0, 0], 20) + np.zeros((3, 1, 1)), quat.exp(np.array([0, 2.0, 0]))
    turned = np.concatenate([quat.multiply(turn, rotations[:, :, :1]), rotations[:, :, 1:]], 2)
    motion = Motion(ARM, rotations, path, 30.0)
    assert metrics.motion_fid(Motion(ARM, turned, quat.rotate(turn, path), 30.0), motion) == pytest.approx(0, abs=1e-6)
    assert metrics.motion_fid(Motion(ARM, rotations, path, 60.0), motion) > 1


def test_too_few_poses_or_the_wrong_joints_are_refused():
    with pytest.raises(InputError, match="two"):
        metrics.apd(random_poses(0, 1, 2), ARM)
    with pytest.raises(InputError, match="without the root"):
        metrics.pose_fid(random_poses(0, 5, 3), random_poses(0, 5, 3), ARM)
