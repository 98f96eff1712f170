import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from synthetic import CHAIN, walk

import nrmf_jax
from nrmf_jax import InputError, geometry
from nrmf_jax.body import quaternions as quat
from nrmf_jax.prior.model import Prior, PriorConfig, Statistics


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Ring(Prior):
    """An exact field: plausible poses are one radian from the identity."""

    def distance(self, pose):
        return jnp.abs(geometry.safe_norm(geometry.log(pose), (-2, -1)) - 1)


RING = Ring(
    PriorConfig(), CHAIN, Statistics(np.float32([[1, 0, 0, 0]] * 3), np.ones((2, 3)), None, np.zeros(3)), (), None, None
)


def radius(poses):
    return np.linalg.norm(quat.angle(np.asarray(poses)), axis=-1)


def turn(x, y):
    return quat.exp(np.array([[x, y, 0.0], [0, 0, 0], [0, 0, 0]])).astype(np.float32)


def test_langevin_has_the_variance_of_its_temperature_across_the_set_and_wanders_along_it():
    start = np.tile(turn(1, 0), (1500, 1, 1))
    for temperature in (0.0005, 0.002):
        poses = nrmf_jax.vary_pose(RING, jax.random.key(0), start, temperature=temperature, settle=False)
        assert radius(poses).var() == pytest.approx(temperature, rel=0.15)
        assert quat.log(np.asarray(poses))[:, 1].var() == pytest.approx(20 * temperature, rel=0.3)


def test_interpolation_goes_evenly_around_the_hole_that_slerp_crosses():
    start, end = turn(0.8, 0.6), turn(-0.8, 0.6)
    path = np.asarray(nrmf_jax.interpolate_pose(RING, start, -end, 13))
    np.testing.assert_allclose(path[[0, -1]], [start, -end], atol=1e-6)
    np.testing.assert_allclose(radius(path), 1, atol=0.02)
    steps = np.linalg.norm(quat.relative(path[:-1], path[1:]), axis=(1, 2))
    assert steps.max() < 1.1 * steps.min()


def test_uniformly_random_rotations_become_varied_poses_far_nearer_to_a_human_one(prior):
    result = nrmf_jax.sample_pose(prior, jax.random.key(0), 32, source="uniform")
    assert np.mean(result.converged) > 0.7
    # Uniform rotations are on average 2.2 rad from any other.
    assert nrmf_jax.metrics.nearest_distance(result.pose, walk(30).pose).mean() < 0.8
    assert nrmf_jax.metrics.apd(result.pose, prior.skeleton) > 0.1


def test_learned_poses_bend_their_knees_backwards_and_differ(prior):
    poses = np.asarray(nrmf_jax.sample_pose(prior, jax.random.key(0), 64).pose)
    assert np.mean(quat.log(poses[:, 3:5])[..., 0] > -0.15) > 0.95
    assert 0.1 < nrmf_jax.metrics.apd(poses, prior.skeleton) < 0.35


def test_wrong_options_are_refused(prior):
    with pytest.raises(InputError, match="source"):
        nrmf_jax.sample_pose(prior, jax.random.key(0), 1, source="normal")
    with pytest.raises(InputError, match="both ends"):
        nrmf_jax.interpolate_pose(RING, turn(1, 0), turn(0, 1), 1)
