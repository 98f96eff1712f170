"""Cleaning rotation data: `steady` filters it, gaps and impossible poses are filled in, and `corrections` follow."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.rig import joint_positions
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.cleaning import corrections
from nrmf_jax.fitting.cleaning.impossible import ALONG_TIME, find_impossible
from nrmf_jax.fitting.cleaning.steady import starts_with_rest_pose, steady
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.core.start import anchor_joints
from nrmf_jax.fitting.joints import FPS_RANGE
from nrmf_jax.prior.model import Prior

MAX_STRENGTH = 10.0
_SHORT_GAP = 0.12  # seconds from the nearest value, within which a cubic is the best guess


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """The result of `clean_motion`.

    Attributes:
      motion: Finite, with the input's skeleton, frame rate and length.
      noise: The jitter found in a typical joint, as a standard deviation per axis in radians.
      missing: The rotations that were filled in. In this and the next two, the root's position counts as joint 0's.
      pops: Those that were replaced for jumping away and back.
      impossible: Those that were replaced for being beyond what the joint can do.
      skate: The mean speed of planted feet before and after, in m/s. NaN if there are none.
    """

    motion: Motion
    noise: float
    missing: Bool[np.ndarray, "frames joints"]
    pops: Bool[np.ndarray, "frames joints"]
    impossible: Bool[np.ndarray, "frames joints"]
    skate: tuple[float, float]


@in_float32
def clean_motion(prior: Prior, motion: Motion, *, strength: float = 1.0) -> Cleaned:
    """Remove jitter, pops, impossible poses and foot skate from one take, and fill in what is missing.

    The noise is measured on the take, so a clean one hardly changes. A rest pose added as the first frame is kept.
    This function looks at its input's values, so it cannot be traced by `jit`, `vmap` or `grad`.

    Args:
      prior: From `load_prior`. Feet are planted only if it is human.
      motion: On the prior's tree with any proportions, in metres with Y up, at any frame rate. NaN where missing.
      strength: Scales the noise that is assumed, the grip of planted feet and the readiness to replace values.
        Zero only fills gaps.

    Raises:
      InputError: The motion does not suit the prior or has no rotation at all, or the strength is out of range.
    """
    check_strength(strength)
    motion = _checked(prior, motion)
    if not starts_with_rest_pose(motion):
        return _clean(prior, motion, strength)
    rest = _clean(prior, Motion(motion.skeleton, motion.rotations[1:], motion.translation[1:], motion.fps), strength)
    rotations = np.concatenate([motion.rotations[:1], rest.motion.rotations], dtype=np.float32)
    translation = np.concatenate([motion.translation[:1], rest.motion.translation], dtype=np.float32)
    missing, pops, impossible = (np.pad(flag, ((1, 0), (0, 0))) for flag in (rest.missing, rest.pops, rest.impossible))
    whole = Motion(motion.skeleton, rotations, translation, motion.fps)
    return Cleaned(whole, rest.noise, missing, pops, impossible, rest.skate)


def check_strength(strength: float) -> None:
    """Raise `InputError` unless `clean_motion` takes this strength."""
    if not 0 <= strength <= MAX_STRENGTH:
        raise InputError(f"the strength is {strength:g}; give one from 0 to {MAX_STRENGTH:g}")


def _clean(prior: Prior, motion: Motion, strength: float) -> Cleaned:
    timeline = Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    nearest = np.round(np.arange(timeline.working_frames) * timeline.stride).astype(int)
    default = np.concatenate([quat.IDENTITY[None], np.asarray(prior.statistics.mean_pose)])
    missing = np.column_stack([np.isnan(motion.rotations).any(-1), np.isnan(motion.translation).any(-1)])

    first = steady(motion, default, strength)
    start = corrections.to_working(first.motion, timeline)
    away, likely = corrections.consult(prior, start)
    impossible = find_impossible(start, away, missing[nearest, :-1], strength)
    impossible = impossible[np.round(np.arange(motion.frames) / timeline.stride).astype(int)] & ~missing[:, :-1]
    if impossible.any():
        rotations = np.where(impossible[..., None], np.nan, motion.rotations)
        first = steady(dataclasses.replace(motion, rotations=rotations), default, strength)
        start = corrections.to_working(first.motion, timeline)

    unseen = _seconds_unseen(missing | first.pops | np.pad(impossible, ((0, 0), (0, 1))), motion.fps)[nearest]
    filled = start
    if prior.initialiser is not None and unseen.max() > _SHORT_GAP:
        filled = _imagine(prior, start, unseen)
    if filled is not start or impossible.any():
        likely = corrections.consult(prior, filled)[1]

    noise = strength * first.noise[nearest] / max(timeline.stride, 1) ** 0.5
    doubt = np.minimum(unseen, 1.0 if prior.initialiser is None else 0.15)
    touching = corrections.planted(filled, likely, np.median(noise[:, :-1], 1)) if likely.size else likely
    final = corrections.correct(prior, filled, noise=noise, doubt=doubt, touching=touching, strength=strength)
    result = corrections.carry_over(first.motion, start, final)

    rotations, translation = np.asarray(result.rotations), np.asarray(result.translation)
    if strength == 0:
        rotations = np.where(missing[:, :-1, None], rotations, motion.rotations)
        translation = np.where(missing[:, -1:], translation, motion.translation)
    result = Motion(motion.skeleton, quat.continuous(rotations).astype("f"), translation.astype("f"), motion.fps)
    skate = _skate(motion, nearest, timeline, touching), _skate(result, nearest, timeline, touching)
    jitter = float(np.median(np.sqrt(np.mean(first.noise[:, :-1] ** 2, 0))))
    return Cleaned(result, jitter, _by_joint(missing), _by_joint(first.pops), impossible, skate)


def _seconds_unseen(lost: Bool[np.ndarray, "frames columns"], fps: float) -> Float[np.ndarray, "frames columns"]:
    """The time to the nearest frame in which each value is known; infinite if there is none."""
    frame = np.arange(len(lost))[:, None]
    last = np.maximum.accumulate(np.where(lost, -np.inf, frame))
    following = np.minimum.accumulate(np.where(lost, np.inf, frame)[::-1])[::-1]
    return np.minimum(frame - last, following - frame) / fps


def _imagine(prior: Prior, motion: Motion, unseen: Float[np.ndarray, "frames joints+1"]) -> Motion:
    """Long gaps refilled by the initialiser, whose guess is bent to meet the motion at both ends of each."""
    gaps = ndimage.binary_propagation(unseen > _SHORT_GAP, ALONG_TIME, unseen > 0)
    gaps[:, -1] &= gaps[:, 0]  # While the root's turn is known, its bridged path is the better guess.
    below = ancestry(prior.skeleton.parents) - np.eye(len(prior.skeleton.parents))
    seen = (gaps[:, :-1] @ below.T == 0) & ~gaps[:, -1:]
    if seen.any(0).sum() < 4:
        return motion
    points = joint_positions(motion)
    origin = points[:, 0].mean(0)
    guess = anchor_joints(prior, (points - origin).astype("f"), seen.astype("f"))[0]
    turns, path = np.asarray(guess.rotations, float), np.asarray(guess.joints)[:, 0] + origin

    def bridged(errors: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        columns = np.where(gaps[..., None], np.nan, errors).reshape(len(errors), -1)
        return quat.fill_vectors(columns, np.zeros(columns.shape[1])).reshape(errors.shape)

    rotations = quat.retract(turns, bridged(quat.relative(turns, np.asarray(motion.rotations)), gaps[:, :-1]))
    translation = path + bridged(np.asarray(motion.translation) - path, gaps[:, -1])
    return dataclasses.replace(motion, rotations=rotations, translation=translation)


def _skate(motion: Motion, frames: np.ndarray, timeline: Timeline, touching: np.ndarray) -> float:
    if not touching.size:
        return np.nan
    frames, first = np.unique(frames, return_index=True)
    fps = min(timeline.fps, timeline.working_fps)
    sampled = Motion(motion.skeleton, motion.rotations[frames], motion.translation[frames], fps)
    speeds = np.linalg.norm(corrections.foot_velocity(sampled), axis=-1)
    speeds = speeds[(touching[first][:, corrections.FOOT_CONTACTS] > 0.5) & np.isfinite(speeds)]
    return float(speeds.mean()) if speeds.size else np.nan


def _by_joint(flags: Bool[np.ndarray, "frames joints+1"]) -> Bool[np.ndarray, "frames joints"]:
    return np.column_stack([flags[:, 0] | flags[:, -1], flags[:, 1:-1]])


def _checked(prior: Prior, motion: Motion) -> Motion:
    """The motion in NumPy, with unit quaternions, and NaN for every value that is no rotation or position."""
    rotations, translation = np.array(motion.rotations, float), np.array(motion.translation, float)
    count = len(prior.skeleton.parents)
    if motion.skeleton.parents != prior.skeleton.parents:
        raise InputError(f"the motion's joints do not form the prior's tree of {count}; use a prior for its skeleton")
    if rotations.shape[1:] != (count, 4) or translation.shape != (len(rotations), 3):
        raise InputError(
            f"the rotations have shape {rotations.shape} and the translation {translation.shape}; "
            f"give one take, as (frames, {count}, 4) and (frames, 3)"
        )
    if not FPS_RANGE[0] <= motion.fps <= FPS_RANGE[1]:
        raise InputError(f"the frame rate is {motion.fps:g}; give one from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")
    lengths = np.linalg.norm(rotations, axis=-1, keepdims=True)
    rotations /= np.where(np.isfinite(lengths) & (lengths > 1e-6), lengths, np.nan)
    translation[~np.isfinite(translation).all(-1)] = np.nan
    if np.isnan(rotations).all():
        raise InputError("every rotation is missing; give at least one")
    return dataclasses.replace(motion, rotations=rotations, translation=translation)
