"""Cleaning takes that already have rotations: filters at the take's own rate, and then a fit at the prior's."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, far_origin, in_float32, in_numpy, is_traced, single
from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion, check_motion, shifted
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.cleaning import feet
from nrmf_jax.fitting.cleaning.gaps import Arrays, fill_long_gaps
from nrmf_jax.fitting.cleaning.jitter import Scalar
from nrmf_jax.fitting.cleaning.steady import Steadied, read_rotations, steady
from nrmf_jax.fitting.curves import key_distances
from nrmf_jax.fitting.pipeline import fit
from nrmf_jax.fitting.rates import Spline, Timeline
from nrmf_jax.fitting.result import CleaningFit
from nrmf_jax.fitting.sources.rotations import Rotations
from nrmf_jax.fitting.start import Start
from nrmf_jax.fitting.weights import CLEANING, MOTION, Solver, Weights
from nrmf_jax.fitting.windows import Windows, cut, pad, trim
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import program

MAX_STRENGTH = 10.0
_SOLVER = Solver(max_steps=2, first_stages=0)  # the take is near its answer
# How far even a take without noise gives way: each rotation in radians, then the root and any joint in metres.
_TURN, _MOVE, _SHIFT = np.radians(1), 0.008, 0.06
_DOUBT, _BLIND_DOUBT = 0.15, 1.0  # radians: the most that a filled value is off, with an initialiser and without
_SMOOTHING = ("joint_acceleration", "velocity_field", "acceleration_field", *MOTION)  # they would soften real motion
_LEAST_SHARE = 0.02  # of those terms, for a take without noise
_NOISY = np.radians(1.5)  # the noise at which they have half of their weight


@in_float32
def clean_motion(prior: Prior, motion: Motion, *, strength: float = 1.0) -> CleaningFit:
    """Remove jitter, pops, impossible poses and foot skate from one take, and fill in what is missing.

    The noise is measured on the take, so a clean one hardly changes. A rest pose added as the first frame is kept.
    It works under `jit`, `vmap` and `grad`, for which the noise and what is replaced count as constants.

    Args:
      prior: From `load_prior`. Feet are planted only if it is human.
      motion: On the prior's tree with any proportions, in metres with Y up, at any frame rate. NaN where missing.
      strength: Scales the noise that is assumed, the grip of planted feet and the readiness to replace values.
        Zero only fills gaps.

    Returns:
      The motion on the input's skeleton, and what was found in the take. It is in NumPy unless it is traced.

    Raises:
      InputError: The motion does not suit the prior or has no rotation at all, or the strength is out of range.

    Example:
      >>> import jax, numpy, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> take = jax.tree.map(numpy.array, nrmf_jax.sample_motion(prior, jax.random.key(0)).motion)
      >>> take.rotations[30, 16] = nrmf_jax.geometry.exp(numpy.array([2.0, 0, 0]))
      >>> numpy.argwhere(nrmf_jax.clean_motion(prior, take).pops).tolist()
      [[30, 16]]
    """
    check_strength(strength)
    check_motion(motion, prior.skeleton, zeros=True)
    if not is_traced(motion.rotations) and not _has_rotations(np.asarray(motion.rotations)):
        raise InputError("every rotation is missing; give at least one")
    if not is_traced(motion, strength) and (origin := far_origin(motion.translation)) is not None:
        near = clean_motion(prior, shifted(motion, -origin), strength=strength)
        return dataclasses.replace(near, motion=shifted(near.motion, origin))
    prior = dataclasses.replace(prior, skeleton=prior.skeleton.with_offsets(single(motion.skeleton.offsets)))
    timeline = Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    windows = Windows.plan(timeline.working_frames)
    fps, strength = single((timeline.working_fps, strength))

    steadied = steady(prior, motion, strength)
    working, noise, unseen = _to_working(steadied, timeline.to_working, *single((motion.fps, timeline.stride)))
    filled = fill_long_gaps(prior, windows, working, unseen)
    trust = windows.map(lambda *window: _weigh(prior, *window, fps, strength), filled, noise, unseen)
    (rotations, path), (spread, joint_spread, variance, planted) = trim((filled, trust), timeline.working_frames)
    result = fit(
        prior,
        Rotations(rotations, spread[:, :-1], path, spread[:, -1], wild=np.inf),
        fps=timeline.working_fps,
        floor=None,
        body=prior.skeleton,
        weights=_weights(variance.mean(), strength),
        solver=_SOLVER,
        start=Start(
            motion=Motion(prior.skeleton, rotations, path, timeline.working_fps),
            joint_spread=joint_spread,
            contacts=planted,
        ),
    )

    own = pad(motion.frames)
    given = single(cut((motion.rotations, motion.translation), own.frames))
    fitted = cut((result.motion.rotations, result.motion.translation), pad(timeline.working_frames).frames)
    cleaned = _to_own_rate(given, steadied, working, fitted, timeline.to_clip, strength)
    before, changes, residual, jitter = _compare(given, steadied, cleaned, own.valid)
    cleaned, before, changes, steadied = trim((cleaned, before, changes, steadied), motion.frames)
    missing, pops, impossible = map(_by_joint, (steadied.missing, steadied.pops, steadied.impossible))
    report = CleaningFit(
        motion=Motion(motion.skeleton, cleaned[0], cleaned[1], motion.fps),
        status=result.status,
        stats=result.stats,
        residuals=(changes,),
        residual=residual,
        observed=~(missing | pops | impossible),
        doubtful=(missing | pops | impossible).all(1),
        spread=cut(joint_spread, timeline.nearest_working),
        floor=np.nan,
        unknowns=((),),
        noise=jitter,
        missing=missing,
        pops=pops,
        impossible=impossible,
        skate=(_skate(prior, before, planted, timeline), _skate(prior, cleaned, planted, timeline)),
    )
    return in_numpy(report)


def check_strength(strength: float) -> None:
    """Raise `InputError` unless `clean_motion` takes this strength."""
    if not is_traced(strength) and not 0 <= strength <= MAX_STRENGTH:
        raise InputError(f"`strength` is {strength:g}; give one from 0 to {MAX_STRENGTH:g}")


def _has_rotations(rotations: Float[np.ndarray, "frames joints 4"]) -> bool:
    return bool(np.any(np.isfinite(rotations).all(-1) & rotations.any(-1)))


@program
def _to_working(steadied: Steadied, spline: Spline, fps: Scalar, stride: Scalar) -> tuple[Arrays, Array, Array]:
    """The motion at the working frames, its noise there, and the seconds to the nearest value that was kept."""
    unseen = jnp.minimum(*key_distances(~(steadied.missing | steadied.pops | steadied.impossible))) / fps
    noise = steadied.noise[spline.nearest] / jnp.sqrt(jnp.maximum(stride, 1))
    return (spline.rotations(steadied.rotations), spline.values(steadied.translation)), noise, unseen[spline.nearest]


@program
def _weigh(
    prior: Prior, valid: Array, motion: Arrays, noise: Array, unseen: Array, fps: Scalar, strength: Scalar
) -> tuple[Array, Array, Array, Array | None]:
    """The spreads of each track and of each joint's position, a typical rotation's variance, and the planted feet."""
    noise = strength * noise
    typical = jnp.median(noise[:, :-1], 1)
    doubt = jnp.minimum(unseen, _BLIND_DOUBT if prior.initialiser is None else _DOUBT)
    count = len(prior.skeleton.parents)
    variance = noise**2 + doubt**2 + np.append(np.full(count, _TURN), _MOVE)[None] ** 2
    # A doubtful rotation moves the joints below it, on levers of about a metre.
    carried = doubt[:, :-1] ** 2 @ (ancestry(prior.skeleton.parents) - np.eye(count)).T
    joint_variance = _SHIFT**2 + (typical**2 + variance[:, -1])[:, None] + carried
    guessed = carried > (_DOUBT / 2) ** 2
    is_human = human.is_human(prior.skeleton)
    planted = feet.find_planted(prior, *motion, typical, guessed, valid, fps, strength) if is_human else None
    return jnp.sqrt(variance), jnp.sqrt(joint_variance), typical**2, planted


def _weights(variance: AnyArray, strength: AnyArray) -> Weights:
    share = _LEAST_SHARE + variance**2 / (variance**2 + _NOISY**4)
    smoothing = {term: share * getattr(CLEANING, term) for term in _SMOOTHING}
    return CLEANING.replace(contact=CLEANING.contact * strength**2 / (1 + share), **smoothing)


@program
def _to_own_rate(
    given: Arrays, steadied: Steadied, working: Arrays, fitted: Arrays, spline: Spline, strength: Scalar
) -> Arrays:
    """Change the steadied take as the fit changed its working motion, so that finer detail stays."""
    turns = spline.rotations(geometry.multiply(geometry.inverse(working[0]), fitted[0]))
    rotations = geometry.multiply(steadied.rotations, turns)
    path = steadied.translation + spline.values(fitted[1] - working[1])
    kept = steadied.rest_pose[:, None] | ((strength == 0) & ~steadied.missing)
    rotations = jnp.where(kept[:, :-1, None], read_rotations(given[0])[0], rotations)
    return geometry.make_continuous(rotations), jnp.where(kept[:, -1:], given[1], path)


@program
def _compare(given: Arrays, steadied: Steadied, cleaned: Arrays, valid: Array) -> tuple[Arrays, Array, Array, Array]:
    """The given take with its gaps filled, how far it was turned in each frame and in all, and its jitter."""
    (rotations, path), cleaned = jax.lax.stop_gradient((given, cleaned))
    rotations, known = read_rotations(rotations)
    angles = geometry.safe_norm(geometry.relative(rotations, cleaned[0]))
    before = jnp.where(known[..., None], rotations, cleaned[0]), jnp.where(steadied.missing[:, -1:], cleaned[1], path)
    jitter = jnp.median(jnp.sqrt(jnp.mean(steadied.noise[:, :-1] ** 2, 0, where=valid[:, None])))
    return before, angles.mean(1, where=known), angles.mean(where=known & valid[:, None]), jitter


def _by_joint(flags: Bool[AnyArray, "frames tracks"]) -> Bool[AnyArray, "frames joints"]:
    """The root's position counts as the first joint's."""
    return flags[:, :-1] | (flags[:, -1:] & (np.arange(flags.shape[1] - 1) == 0)[None])


def _skate(prior: Prior, motion: Arrays, planted: Any, timeline: Timeline) -> Float[AnyArray, ""]:
    """The mean speed of the planted feet, at about the prior's rate or else at the take's slower one."""
    frames = np.flatnonzero(timeline.present)[1:]  # The first may be a rest pose.
    if planted is None or not len(frames):
        return np.nan
    index = frames[pad(len(frames)).frames]
    fps = np.float32(min(timeline.fps, timeline.working_fps))

    def in_window(valid: AnyArray, motion: Arrays, planted: AnyArray) -> tuple[Array, Array]:
        return feet.measure_skate(prior.skeleton, valid, *motion, planted, fps)

    sums = Windows.plan(len(frames)).map(in_window, cut(motion, timeline.nearest[index]), cut(planted, index))
    speeds, counts = trim(sums, len(frames))
    return jnp.divide(speeds.sum(), counts.sum())
