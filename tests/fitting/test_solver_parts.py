import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jaxlie import SO3
from numpy.testing import assert_allclose
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator
from synthetic import CHAIN, joints_of, quaternions, walk

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.fitting import windows
from nrmf_jax.fitting.curves import close_gaps
from nrmf_jax.fitting.noise import estimate_noise
from nrmf_jax.fitting.observation import Observation, Posed
from nrmf_jax.fitting.rates import Spline, Timeline
from nrmf_jax.fitting.solve.curvature import assemble
from nrmf_jax.fitting.solve.energy import Stiffness
from nrmf_jax.fitting.solve.problem import Shared
from nrmf_jax.fitting.sources.joints import DEFAULT_NOISE, Joints, noise_of_joints
from nrmf_jax.fitting.views import solve_by_cofactors

RNG = np.random.default_rng(0)


class Everything(Observation):
    def residuals(self, body, unknowns):
        return body.joints + geometry.rotate(body.orientations, unknowns) + geometry.log(body.rotations) * body.offsets


class Neighbours(Everything):
    frame_reach = 1

    def residuals(self, body, unknowns):
        now = super().residuals(body, unknowns)
        return jnp.pad(now[2:] * now[:-2] - now[1:-1], ((1, 1), (0, 0), (0, 0)))


def test_the_assembled_curvature_is_the_gauss_newton_matrix_by_autodiff():
    frames, d = 4, 15
    rotations = geometry.make_continuous(quaternions(RNG.normal(size=(4, 3)) + 0.2 * RNG.normal(size=(frames, 4, 3))))
    own, weight = np.float32([0.1, 0.2, 0.3]), np.float32(RNG.random((frames, 4)))
    stiffness = Stiffness(*([np.float32(RNG.random((frames - n, 4, *tail))) for n in range(3)] for tail in ((3,), ())))

    joints = Joints(np.zeros((frames, 4, 3)), np.float32(weight > 0.3) / 2, np.full(frames, 0.8))
    kinds = Everything(), joints, Neighbours()

    def place(x):
        rows, offsets = x[: frames * d].reshape(frames, d), CHAIN.offsets + jnp.pad(x[-15:-6], (3, 0)).reshape(4, 3)
        turned = geometry.retract(rotations, rows[:, :12].reshape(frames, 4, 3))
        return Posed(*forward_kinematics(CHAIN.with_offsets(offsets), turned, rows[:, 12:]), turned, offsets)

    def residuals(x):
        body = place(x)
        springs = [np.sqrt(w) * jnp.diff(body.joints, n, axis=0) for n, w in enumerate(stiffness.joints)]
        twists = [2 * np.sqrt(w)[..., None] * jnp.diff(body.rotations, n, axis=0) for n, w in enumerate(stiffness[1])]
        unknowns = own + x[-6:-3], (), own + x[-3:]
        seen = [np.sqrt(weight)[..., None] * kind.residuals(body, u) for kind, u in zip(kinds, unknowns, strict=True)]
        return ravel_pytree((springs, twists, seen))[0]

    zero, shared = jnp.zeros(frames * d + 15), Shared(CHAIN.offsets[1:], (own, (), own))
    jacobian = np.array(jax.jit(jax.jacfwd(residuals))(zero))
    dense = jacobian.T @ jacobian + 0.01 * np.eye(len(zero))
    observed = [(kind, weight) for kind in kinds]
    found = jax.jit(lambda x: assemble(CHAIN.parents, place(x), shared, stiffness, observed, jnp.zeros((15, 15))))(zero)
    blocks = np.pad(dense[:-15, :-15], (0, 2 * d)).reshape(frames + 2, d, frames + 2, d)
    assert_allclose(found.bands, [[blocks[t + k, :, t] for k in range(3)] for t in range(frames)], rtol=1e-5, atol=1e-4)
    assert_allclose(found.border.mT.reshape(-1, 15), dense[:-15, -15:], rtol=1e-5, atol=1e-4)
    assert_allclose(found.corner, dense[-15:, -15:], rtol=1e-5, atol=1e-4)


@jax.jit
def estimate(prior, joints, confidence):
    return noise_of_joints(prior, joints, confidence, jnp.full(len(joints), jnp.nan))[0]


def test_the_first_set_of_errors_that_has_enough_gives_their_robust_scale():
    errors, few = np.where(RNG.random(4000) < 0.01, 50, RNG.normal(0, 2, 4000)), np.array([9.0, np.nan] * 5)
    assert estimate_noise(few, errors, default=7.0) == pytest.approx(2, rel=0.06)
    assert estimate_noise(few, errors[:0], default=7.0) == 7


@pytest.mark.parametrize("level", [0.005, 0.04, 0.1])
@pytest.mark.parametrize("seen", ["all", "keyframes", "head and hands", "unequal confidence"])
def test_the_noise_level_is_estimated(prior, level, seen):
    confidence = np.ones((90, 22))
    if seen == "keyframes":
        confidence[np.arange(90) % 8 > 0] = 0
    elif seen == "head and hands":
        confidence *= human.per_joint(0, head=1, wrist=1)
    elif seen == "unequal confidence":
        confidence = RNG.uniform(0.4, 1, (90, 22))
    noise = level * RNG.normal(size=(90, 22, 3)) / np.sqrt(np.maximum(confidence, 0.01))[..., None]
    assert estimate(prior, joints_of(walk()) + noise, confidence) == pytest.approx(level, rel=0.25)


def test_one_frame_tells_nothing_about_noise(prior):
    assert estimate(prior, joints_of(walk(1)), np.ones((1, 22))) == pytest.approx(DEFAULT_NOISE)


@pytest.mark.parametrize("frames", [1, 97, 321, 601, 900])
def test_windows_join_into_the_clip_without_a_step(frames):
    plan, ramp = windows.Windows.plan(frames), np.arange(frames, dtype=np.float32)
    number = np.arange(len(plan.frames), dtype=np.float32)[:, None]
    turned = (-1) ** number[..., None, None] * quaternions(np.ones((*plan.frames.shape, 1, 3)))
    values, rotations = windows.trim(plan.join((np.float32(plan.frames) + number, SO3(turned))), frames)
    shift = values - ramp
    assert shift[0] == 0 and shift[-1] == len(plan.frames) - 1
    assert (np.abs(np.diff(shift)) < 0.06).all()
    assert geometry.distance(rotations.wxyz, quaternions(np.ones((1, 3)))).max() < 1e-3


@pytest.mark.parametrize("fps", [10, 15, 20, 24, 50, 100, 240])
def test_the_working_rate_is_near_the_priors(fps):
    assert 21 < Timeline.plan(3 * fps, fps, 30).working_fps < 43


@pytest.mark.parametrize(("frames", "new"), [(2, 7), (9, 33), (40, 11)])
def test_resampling_follows_scipys_hermite_spline_with_central_slopes(frames, new):
    values = RNG.normal(size=(frames, 3))
    curve = CubicHermiteSpline(range(frames), values, np.gradient(values, axis=0))
    assert_allclose(Spline.between(frames, new).values(values)[:new], curve(np.linspace(0, frames - 1, new)), atol=1e-5)


average_down = jax.jit(lambda bins, points, confidence: bins.average(points, confidence, wild=0.03))


def test_averaging_down_keeps_the_timing_and_drops_wild_points():
    timeline, points, confidence = Timeline.plan(41, 120, 30), np.arange(41.0)[:, None, None] / 100, np.ones((41, 1))
    points[21], confidence[[7, 8]] = 5, 0
    average, total = average_down(timeline.bins, points, confidence)
    assert_allclose(average[:11, 0, 0], np.arange(11) * 0.04, atol=5e-4)
    assert total[3, 0] == 4


def test_averaging_down_does_not_round_off_fast_motion():
    wave = 0.3 * np.sin(2 * np.pi * 2 * np.arange(121) / 120)[:, None, None]
    average = average_down(Timeline.plan(121, 120, 30).bins, wave, np.ones((121, 1)))[0][:31]
    assert_allclose(average[2:-2], wave[::4][2:-2], atol=4e-4)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit])
def test_gaps_are_closed_as_scipys_monotone_cubics_close_them(run):
    tracks, keys = RNG.normal(size=(40, 2, 3)), np.array([2, 3, 4, 9, 10, 17, 24, 25, 31, 36, 37])
    tracks[~np.isin(np.arange(40), keys)], tracks[:, 1] = np.nan, np.nan
    closed = run(close_gaps)(tracks, ~np.isnan(tracks[..., 0]))
    assert_allclose(closed[:, 0], PchipInterpolator(keys, tracks[keys, 0])(np.clip(range(40), 2, 37)), atol=1e-5)
    assert (closed[:, 1] == 0).all()


def test_small_systems_are_solved_as_by_lapack():
    rng = np.random.default_rng(0)
    matrix, side = rng.normal(size=(50, 3, 3)) + 4 * np.eye(3), rng.normal(size=(50, 3))
    expected = np.linalg.solve(matrix, side[..., None])[..., 0]
    np.testing.assert_allclose(solve_by_cofactors(jnp.asarray(matrix), jnp.asarray(side)), expected, atol=1e-4)
