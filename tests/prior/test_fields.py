import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose
from synthetic import CHAIN, quaternions, walk

import nrmf_jax
from nrmf_jax import InputError, geometry
from nrmf_jax.body import human
from nrmf_jax.prior.fields import TreeEncoder
from nrmf_jax.prior.model import Prior, PriorConfig, init_prior

pytestmark = pytest.mark.usefixtures("strict")
POSES = walk(32).pose
NOISE = np.float32(np.random.default_rng(0).normal(size=(32, 21, 3)))


@pytest.fixture(scope="module")
def noisy():
    return geometry.retract(POSES, 0.25 * NOISE)


def test_sign_and_length_of_quaternions_do_not_matter(prior, noisy):
    factors = np.sign(NOISE[..., :1]) * 2
    assert_allclose(nrmf_jax.pose_distance(prior, noisy * factors), nrmf_jax.pose_distance(prior, noisy), rtol=1e-4)
    flipped, plain = (nrmf_jax.project_pose(prior, poses).pose for poses in (noisy * factors, noisy))
    assert geometry.distance(flipped, plain).max() < 1e-3


def test_projection_repairs_noisy_poses_and_leaves_plausible_ones(prior, noisy):
    result = nrmf_jax.project_pose(prior, noisy)
    assert result.converged.all() and (result.steps > 0).all()
    assert_allclose(result.distance, nrmf_jax.pose_distance(prior, result.pose), rtol=1e-4)
    assert geometry.distance(result.pose, POSES).mean() < 0.6 * geometry.distance(noisy, POSES).mean()
    again = nrmf_jax.project_pose(prior, result.pose)
    assert not again.steps.any()
    assert_allclose(again.pose, result.pose, atol=1e-6)


def test_projection_never_makes_a_pose_worse_and_keeps_a_nan_to_itself(prior):
    poses = geometry.random_rotations(jax.random.key(0), (32, 21)).at[0, 3].set(np.nan)
    result = nrmf_jax.project_pose(prior, poses)
    assert np.isnan(result.distance[0]) and not result.converged[0]
    assert (result.distance[1:] < nrmf_jax.pose_distance(prior, poses)[1:]).all()


@pytest.mark.parametrize(("joint", "axis"), [("left_knee", [-1, 0, 0]), ("right_elbow", [0, -1, 0])])
def test_joints_bent_backwards_are_implausible(prior, joint, axis):
    bent = POSES.copy()
    bent[:, human.NAMES.index(joint) - 1] = quaternions(np.array(axis) * 1.0)
    assert nrmf_jax.percentile(prior, nrmf_jax.pose_distance(prior, bent)).min() > 97
    assert nrmf_jax.percentile(prior, nrmf_jax.pose_distance(prior, POSES)).max() < 90


def test_a_running_velocity_scores_high_on_a_sitting_pose(prior, real_data):
    run = nrmf_jax.read_take(real_data("cmu-test") / "09_01.amc").motion
    running, sitting = nrmf_jax.states(run.pose[:128:4], 30.0), POSES.copy()
    sitting[:, human.indices("hip") - 1] = quaternions([-1.5, 0, 0])
    sitting[:, human.indices("knee") - 1] = quaternions([1.5, 0, 0])
    own, swapped = (nrmf_jax.state_distance(prior, s)[:, 1] for s in (running, running._replace(pose=sitting)))
    assert swapped.mean() > 1.15 * own.mean()
    assert np.median(nrmf_jax.percentile(prior, swapped, field="velocity")) > 95


def test_the_cascade_brings_each_order_closer_to_the_truth(prior, noisy):
    truth = nrmf_jax.states(POSES, 30.0)
    state = nrmf_jax.State(noisy, truth.velocity + 2 * NOISE[::-1], truth.acceleration + 60 * NOISE)
    result = nrmf_jax.project_state(prior, state)
    assert_allclose(result.distance, nrmf_jax.state_distance(prior, result.state), rtol=1e-3)
    for after, before, real in zip(result.state, state, truth, strict=True):
        assert np.abs(after - real).mean() < 0.7 * np.abs(before - real).mean()


def test_the_integrator_inverts_differences_and_projection_curbs_its_drift(prior):
    truth = nrmf_jax.states(POSES, 30.0)
    first, accelerations = (POSES[0], truth.velocity[0]), truth.acceleration
    assert geometry.distance(nrmf_jax.integrate(prior, *first, accelerations, steps=0).pose, POSES).max() < 1e-3
    free, held = (nrmf_jax.integrate(prior, *first, accelerations + 30 * NOISE, steps=n).pose for n in (0, 2))
    assert geometry.distance(held, POSES)[-1] < 0.4 * geometry.distance(free, POSES)[-1]


@pytest.mark.slow
def test_a_flax_model_learns_through_distance_and_projection_under_jit_and_vmap(prior):
    def loss(model, code):
        pose = geometry.exp(model(code).reshape(21, 3))
        projected = nrmf_jax.project_pose(prior, pose, steps=2).pose
        return nrmf_jax.pose_distance(prior, pose) + geometry.distance(projected, POSES[0])

    codes, model = 0.5 * NOISE[:6, 0], nnx.Linear(3, 63, rngs=nnx.Rngs(0))
    evaluate = jax.jit(jax.value_and_grad(lambda model: jax.vmap(loss, (None, 0))(model, codes).mean()))
    first, gradient = evaluate(model)
    ahead, behind = (evaluate(optax.tree.add_scale(model, step, gradient))[0] for step in (1e-3, -1e-3))
    assert (ahead - behind) / 2e-3 == pytest.approx(float(optax.tree.norm(gradient, squared=True)), rel=0.03)
    for _ in range(70):
        value, gradient = evaluate(model)
        model = optax.tree.add_scale(model, -0.1, gradient)
    assert value < 0.5 * first


@pytest.mark.slow
def test_gradients_through_the_integrator_match_finite_differences(prior):
    def end(scale):
        rolled = nrmf_jax.integrate(prior, POSES[0], scale * 4 * NOISE[0], scale * 60 * NOISE[:4], steps=1)
        return jnp.sum(geometry.to_6d(rolled.pose[-1])[:, :3] * NOISE[9])

    evaluate = jax.jit(jax.value_and_grad(end))
    assert evaluate(1.0)[1] == pytest.approx(float(evaluate(1.002)[0] - evaluate(0.998)[0]) / 0.004, rel=0.03)


@pytest.mark.slow
def test_projection_lands_on_an_exact_field_in_one_step():
    goal = quaternions(0.4 * NOISE[0, :3])

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Exact(Prior):
        def distance(self, pose):
            return geometry.distance(pose, goal)

    exact = Exact(**vars(init_prior(PriorConfig(), CHAIN)))
    result = nrmf_jax.project_pose(exact, quaternions(0.3 * NOISE[1:4, :3]), tolerance=1e-3)
    assert result.converged.all() and (result.steps == 1).all()


def test_a_joint_of_the_tree_encoder_sees_only_itself_and_its_ancestors():
    encoder = TreeEncoder(CHAIN.parents, 6, rngs=nnx.Rngs(0))
    reach = np.abs(jax.jit(jax.jacobian(encoder))(jnp.ones((3, 6)))).sum((1, 3)) > 0
    assert reach.tolist() == [[True, False, False], [True, True, False], [False, False, True]]


@pytest.mark.parametrize("shape", [(22, 4), (21, 3), (4,)])
def test_a_wrong_shape_is_explained(prior, shape):
    for function in (nrmf_jax.pose_distance, nrmf_jax.project_pose):
        with pytest.raises(InputError, match=r"\(\.\.\., 21, 4\)"):
            function(prior, np.ones(shape, np.float32))
