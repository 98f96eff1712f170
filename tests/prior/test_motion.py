"""The field over whole motion, on motion made from formulas."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jaxlie import SO3
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from synthetic import joints_of, quaternions, squats, swing, walk

import nrmf_jax
from nrmf_jax import InputError, Motion, geometry, metrics, motion_distance, motion_loss, project_motion
from nrmf_jax.prior.motion_flow import Clips

FIXTURES = Path(__file__).parents[1] / "fixtures"
STILL = jax.tree.map(np.float32, squats())
TIME = np.arange(90, dtype=np.float32)[:, None] / 30
NOISE = np.float32(np.random.default_rng(0).normal(size=(360, 22, 3)))


def shifted(motion, shift):
    return dataclasses.replace(motion, translation=np.float32(motion.translation + shift))


def turned(motion, turns):
    return dataclasses.replace(motion, rotations=geometry.retract(motion.rotations, np.float32(turns)))


def test_skating_floating_and_a_height_over_the_floor_are_far(prior):
    real = motion_distance(prior, STILL).mean()
    assert motion_distance(prior, shifted(STILL, 0.3 * TIME * [1, 0, 0])).mean() > 3 * real
    assert motion_distance(prior, shifted(STILL, 0.06 * np.sin(7 * TIME) * [0, 1, 0])).mean() > 3 * real
    on, above = (motion_distance(prior, STILL, floor=floor).mean() for floor in (0.0, -0.15))
    assert above > 2 * on


def test_heading_place_size_and_signs_do_not_matter(prior):
    motion, turn = turned(walk(), 0.03 * NOISE[:90]), Rotation.from_rotvec([0, 2.4, 0])
    rotations = np.array(motion.rotations) * np.sign(NOISE[90:180, :, :1])
    rotations[:, 0] = geometry.multiply(turn.as_quat(scalar_first=True), rotations[:, 0])
    skeleton = motion.skeleton.with_offsets(0.6 * motion.skeleton.offsets)
    other = Motion(skeleton, rotations, np.float32(0.6 * turn.apply(motion.translation) + [5, 2, -7]), 30.0)
    np.testing.assert_allclose(
        motion_distance(prior, other, floor=2.0), motion_distance(prior, motion, floor=0.0), atol=2e-3
    )
    assert motion_loss(prior, other) == pytest.approx(float(motion_loss(prior, motion)), rel=2e-3)


@pytest.mark.parametrize("fps", [15, 120])
def test_a_fault_is_as_far_at_any_rate_and_the_loss_is_a_sum_over_frames(prior, fps):
    def skating(fps):
        return shifted(jax.tree.map(np.float32, squats(fps=fps)), np.outer(np.arange(3 * fps) / fps, [0.3, 0, 0]))

    assert motion_distance(prior, skating(fps)).shape == (3 * fps,)
    assert motion_distance(prior, skating(fps)).mean() == pytest.approx(
        float(motion_distance(prior, skating(30)).mean()), rel=0.1
    )
    assert motion_loss(prior, skating(fps)) / fps == pytest.approx(float(motion_loss(prior, skating(30))) / 30, rel=0.1)


def test_jitter_above_the_priors_rate_is_seen(prior):
    real = jax.tree.map(np.float32, squats(fps=120))
    buzzing = turned(real, 0.1 * NOISE[:1] * (-1) ** np.arange(360)[:, None, None])
    assert motion_distance(prior, buzzing).mean() > 0.15 > 2 * motion_distance(prior, real).mean()


def test_a_batch_is_its_clips(prior):
    clips = [STILL, walk()]
    batch = Motion(
        STILL.skeleton, *(np.stack([getattr(c, n) for c in clips]) for n in ("rotations", "translation")), 30.0
    )
    np.testing.assert_allclose(motion_distance(prior, batch), [motion_distance(prior, c) for c in clips], atol=1e-4)


@pytest.mark.slow
def test_the_loss_is_a_true_function_that_lbfgs_descends_to_cleaner_motion(prior):
    slow = 3.8 * gaussian_filter1d(NOISE[:90], 4, axis=0)
    seen = turned(STILL, 0.1 * slow + 0.03 * NOISE[90:180]).rotations

    @jax.jit
    def loss(rotations):
        data = jnp.sum((geometry.relative(seen, rotations.wxyz) / 0.1) ** 2) / 2
        return data + motion_loss(prior, dataclasses.replace(STILL, rotations=rotations.wxyz))

    optimiser = nrmf_jax.optim.on_manifold(optax.lbfgs())

    @jax.jit
    def step(rotations, state):
        value, gradient = optax.value_and_grad_from_state(loss)(rotations, state=state)
        updates, state = optimiser.update(gradient, state, rotations, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(rotations, updates), state, gradient

    rotations, state = SO3(seen), jax.tree.map(lambda x: jnp.array(x, x.dtype), optimiser.init(SO3(seen)))
    slope = np.sum(geometry.riemannian_gradient(seen, step(rotations, state)[2].wxyz) * slow)
    above, below = (loss(SO3(geometry.retract(seen, size * slow))) for size in (1e-3, -1e-3))
    assert slope == pytest.approx(float(above - below) / 2e-3, rel=0.01)
    for _ in range(40):
        rotations, state, _ = step(rotations, state)
    before, after = (joints_of(dataclasses.replace(STILL, rotations=q)) for q in (seen, rotations.wxyz))
    assert metrics.mpjpe(after, joints_of(STILL)) < 0.65 * metrics.mpjpe(before, joints_of(STILL))


@pytest.mark.slow
def test_projection_leaves_near_motion_alone_and_mends_noise_and_skating(prior):
    kept = project_motion(prior, STILL, tolerance=0.15)  # motion from formulas is farther than real motion
    assert kept.steps == 0 and kept.converged and metrics.mpjpe(joints_of(kept.motion), joints_of(STILL)) < 1e-5
    noisy = turned(STILL, 0.1 * NOISE[:90])
    before, after = (
        metrics.mpjpe(joints_of(m), joints_of(STILL)) for m in (noisy, project_motion(prior, noisy).motion)
    )
    assert after < 0.4 * before
    skating = shifted(STILL, 0.4 * TIME * [1, 0, 0])
    assert metrics.foot_skate(joints_of(project_motion(prior, skating).motion), fps=30) < 0.25


def test_the_pose_loss_removes_noise_beside_a_data_term(prior):
    real, adam = walk(32).pose, optax.adam(optax.cosine_decay_schedule(0.3, 100))
    seen = geometry.multiply(real, quaternions(0.2 * NOISE[:32, 1:]))

    def step(carry, _):
        gradient = jax.grad(lambda x: jnp.sum(x**2) / 2 + nrmf_jax.pose_loss(prior, geometry.retract(seen, 0.2 * x)))
        update, state = adam.update(gradient(carry[0]), carry[1])
        return (carry[0] + update, state), None

    found = jax.lax.scan(step, (0 * NOISE[:32, 1:], adam.init(NOISE[:32, 1:])), length=100)[0][0]
    assert (
        geometry.distance(geometry.retract(seen, 0.2 * found), real).mean()
        < 0.75 * geometry.distance(seen, real).mean()
    )


def test_a_version_1_prior_says_that_it_has_no_motion_field():
    old = nrmf_jax.load_prior(FIXTURES / "prior_v1.safetensors")
    for function in (motion_distance, motion_loss, project_motion):
        with pytest.raises(InputError, match=r"no motion field.*motion steps"):
            function(old, swing())
    with pytest.raises(InputError, match="no motion field"):
        nrmf_jax.percentile(old, 0.1, field="motion")


def test_a_version_2_prior_still_gives_what_it_gave():
    """Its weights are random."""
    prior, expected = (
        nrmf_jax.load_prior(FIXTURES / "prior_v2.safetensors"),
        json.loads((FIXTURES / "prior_v2.json").read_text()),
    )
    clip = Clips(swing().skeleton, swing(9).rotations, swing(9).translation, np.float32(0), np.ones(9, bool))
    features = jax.jit(lambda: jax.tree.map(lambda x: x[None], clip).features(prior.statistics.mean_pose))()
    np.testing.assert_allclose(jax.jit(lambda p: p.motion.energy(features))(prior)[0], expected["energy"], rtol=1e-3)
    np.testing.assert_allclose(motion_distance(prior, swing(9)), expected["distance"], rtol=1e-3)
