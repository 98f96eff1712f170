"""Cleaning takes that already have rotations."""

import dataclasses
from types import ModuleType

import numpy as np
from jaxtyping import Bool, Float

from nrmf_jax.arrays import AnyArray, constant, dual, in_float32, in_numpy, is_traced, single
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion, check_motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.pipeline import Job
from nrmf_jax.fitting.rates import Timeline, interpolate
from nrmf_jax.fitting.result import Fit, Status
from nrmf_jax.fitting.sources import takes
from nrmf_jax.fitting.weights import WEIGHTS, Schedule
from nrmf_jax.prior.model import Prior

MAX_STRENGTH = 10.0
_STEPS, _STAGES = 2, 4  # the take is near its answer, so one stage is needed and the others are spare
_LEAST_SHARE = 0.02  # of what holds for motion in general, that is asked of a take without noise
_GENERAL = (
    "joint_acceleration",
    "velocity_field",
    "acceleration_field",
    "motion_rotation",
    "motion_position",
    "motion_velocity",
)


@in_float32
def clean_motion(prior: Prior, motion: Motion, *, strength: float = 1.0) -> Fit:
    """Remove jitter, pops, impossible poses and foot skate from one take, and fill in what is missing.

    The noise is measured on the take, so a clean one hardly changes. A rest pose added as the first frame is kept.
    It works under `jit`, `vmap` and `grad`, for which the noise and what is replaced count as constants.

    Args:
      prior: From `load_prior`. Feet are planted only if it is human.
      motion: On the prior's tree with any proportions, in metres with Y up, at any frame rate. NaN where missing.
      strength: Scales the noise that is assumed, the grip of planted feet and the readiness to replace values.
        Zero only fills gaps.

    Returns:
      A `Fit` with the input's skeleton, and with `noise`, `missing`, `pops`, `impossible` and `skate`. It is in NumPy
      unless it is traced.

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
    given = _read(motion)
    if not is_traced(given) and np.isnan(given.rotations).all():
        raise InputError("every rotation is missing; give at least one")
    timeline = Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    take = takes.read_take(prior, given, timeline, strength)

    share, usual = _LEAST_SHARE + take.variance**2 / (take.variance**2 + (1.5 * takes.TURN) ** 4), WEIGHTS["cleaning"]
    weights = usual._replace(
        contact=usual.contact * strength**2 / (1 + share), **{t: share * getattr(usual, t) for t in _GENERAL}
    )
    job = Job.open(prior, [take.seen], fps=timeline.working_fps, floor=None, body=motion.skeleton, check=False)
    found = job.on(Schedule((weights,) * _STAGES, _STEPS, needed=1)).find(anchor=take.anchor)[1]
    return in_numpy(_report(given, take, found.motion, found.converged, timeline, strength))


def check_strength(strength: float) -> None:
    """Raise `InputError` unless `clean_motion` takes this strength."""
    if not is_traced(strength) and not 0 <= strength <= MAX_STRENGTH:
        raise InputError(f"the strength is {strength:g}; give one from 0 to {MAX_STRENGTH:g}")


@dual
def _read(xp: ModuleType, motion: Motion) -> Motion:
    """With unit quaternions and NaN for what is no value."""
    squares = xp.sum(constant(motion.rotations) ** 2, -1, keepdims=True)
    known = xp.isfinite(squares) & (squares > 1e-12)
    rotations = xp.where(known, quat.unit(xp.where(known, motion.rotations, 1).astype(float)), np.nan)
    path = xp.where(xp.isfinite(motion.translation).all(-1, keepdims=True), motion.translation.astype(float), np.nan)
    return Motion(motion.skeleton, rotations, path, motion.fps)


@dual
def _report(
    xp: ModuleType,
    given: Motion,
    take: takes.Take,
    found: Motion,
    converged: AnyArray,
    timeline: Timeline,
    strength: float,
) -> Fit:
    """Change the steadied take at its own rate as its working motion changed, so that finer detail stays."""
    steadied, frames, added = take.steadied, given.frames, take.steadied.rest_pose
    turns = quat.continuous(
        quat.multiply(quat.inverse(xp.asarray(take.working.rotations)), xp.asarray(found.rotations))
    )
    rotations = quat.unit(quat.multiply(xp.asarray(steadied.rotations.wxyz), interpolate(turns, frames)))
    path = steadied.translation + interpolate(found.translation - take.working.translation, frames)
    kept = added[:, None] | ((strength == 0) & ~steadied.missing)
    rotations = quat.continuous(xp.where(kept[:, :-1, None], given.rotations, rotations))
    motion = single(Motion(given.skeleton, rotations, xp.where(kept[:, -1:], given.translation, path), given.fps))

    def by_joint(flags: AnyArray) -> Bool[AnyArray, "frames joints"]:
        return xp.column_stack([flags[:, 0] | flags[:, -1], flags[:, 1:-1]]) & ~added[:, None]

    before, after = constant((given, motion))
    changed = quat.angle(quat.multiply(quat.inverse(before.rotations), after.rotations))
    missing, pops, impossible = map(by_joint, (steadied.missing, steadied.pops, steadied.impossible))
    return Fit(
        motion=motion,
        status=xp.where(converged, Status.CONVERGED.value, Status.OUT_OF_STEPS.value),
        residuals=(xp.nanmean(changed, 1),),
        residual=xp.nanmean(changed),
        observed=~(missing | pops | impossible),
        floor=np.nan,
        unknowns=((),),
        noise=xp.median(xp.sqrt(xp.mean(take.steadied.noise[:, :-1] ** 2, 0))),
        missing=missing,
        pops=pops,
        impossible=impossible,
        skate=(_skate(xp, before, added, timeline, take), _skate(xp, after, added, timeline, take)),
    )


def _skate(
    xp: ModuleType, motion: Motion, added: AnyArray, timeline: Timeline, take: takes.Take
) -> Float[AnyArray, ""]:
    """The mean speed of the feet that were found to be planted."""
    if not take.anchor.contacts.size:
        return np.nan
    frames = timeline.nearest[timeline.present]
    sampled = dataclasses.replace(motion, rotations=motion.rotations[frames], translation=motion.translation[frames])
    joints = xp.where(added[frames, None, None], np.nan, world_frames(sampled)[0])
    speeds = xp.linalg.norm(takes.foot_velocity(joints, min(timeline.fps, timeline.working_fps)), axis=-1)
    planted = take.anchor.contacts[np.flatnonzero(timeline.present)][:, takes.FOOT_CONTACTS] > 0.5
    return xp.nanmean(xp.where(planted, speeds, np.nan))
