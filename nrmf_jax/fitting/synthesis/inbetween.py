"""Filling in the motion between keyframes, across gaps and under masks."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import fit
from nrmf_jax.fitting.core.problem import FOLLOWING, Anchor, Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.core.start import anchor_joints, anchor_motion
from nrmf_jax.fitting.joints import FPS_RANGE, Floor, Joints
from nrmf_jax.fitting.synthesis import keyframes
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior

_HELD = 1e-3  # radians: the spread of a key while the rest is fitted


class Settings(NamedTuple):
    """What `benchmarks.inbetween` tunes. Times are in frames at the prior's rate."""

    handover: float = 4.0  # the length of gap from which the initialiser is trusted more than a spline
    reach: float = 6.0  # of a key's slope into a gap
    weights: Weights = FOLLOWING._replace(leniency=10.0)


class _Keys(NamedTuple):
    """A finite motion, and which of its rotations and root positions were given."""

    motion: Motion
    turned: Bool[Array, "frames joints"]
    placed: Bool[Array, "frames 1"]


@in_float32
def inbetween(
    prior: Prior, motion: Motion, *, known: Bool[ArrayLike, "..."] | None = None, floor: Floor = "estimate"
) -> Motion:
    """Fill in what is missing from a motion. What is given comes back exactly as it is.

    Args:
      prior: From `load_prior`.
      motion: In metres with Y up, at any frame rate, and NaN where a rotation or the root's position is missing.
      known: False for more that is to be replaced: (frames,), or (frames, joints) where the root's column also stands
        for its position.
      floor: The height of a level floor, "estimate", or None for stairs and climbing.

    Raises:
      InputError: A shape or option is wrong, or nothing is known. Values are checked only outside `jit`.
    """
    _check(prior, motion, known, floor)
    return fill(prior, motion, np.ones(motion.frames, bool) if known is None else known, floor, Settings())


def fill(prior: Prior, motion: Motion, known: ArrayLike, floor: Floor, settings: Settings) -> Motion:
    """`inbetween` with other settings: a spline, improved by the initialiser, fitted, and bent through the keys."""
    timeline = Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    known = jnp.broadcast_to(jnp.reshape(jnp.asarray(known, bool), (motion.frames, -1)), motion.rotations.shape[:2])
    given, keys, seen = _spline(prior, motion, known, settings.reach, timeline=timeline)
    height = np.nan if floor is None or isinstance(floor, str) else floor
    if prior.initialiser is None:
        anchor, weights = _trust_spline(prior, keys, seen), settings.weights._replace(contact=0.0, contact_height=0.0)
    else:
        guess = anchor_joints(prior, seen.positions, seen.confidence, noise=MIN_NOISE, floor=height)[0]
        anchor, weights = _trust_guess(guess, keys, seen, settings.handover, settings.reach), settings.weights
    if isinstance(floor, str) and human.is_human(prior.skeleton):
        height = _estimate_floor(anchor)
    result = fit(prior, [seen], anchor, fps=timeline.working_fps, floor=height, stages=(weights,) * 2, fixed_body=True)
    return _hold(timeline.restore(result.motion), given, settings.reach * timeline.stride)


@functools.partial(jax.jit, static_argnames="timeline")
def _spline(
    prior: Prior, motion: Motion, known: Array, reach: float, *, timeline: Timeline
) -> tuple[_Keys, _Keys, Joints]:
    """The keys on a spline at the clip's rate and at the working rate, and the joint positions that they fix."""
    turned = known & jnp.isfinite(motion.rotations).all(-1)
    placed = known[:, :1] & jnp.isfinite(motion.translation).all(-1, keepdims=True)
    reach, keyed = reach * timeline.stride, turned.any(1, keepdims=True)
    default = jnp.concatenate([geometry.identity((1,)), prior.statistics.mean_pose])
    rotations = keyframes.bridge_rotations(motion.rotations, turned, reach, default)
    rotations = jnp.where(turned[..., None], motion.rotations, rotations)
    # A root that is never given faces +Z and stands at the origin in every keyframe.
    lowest = Motion(motion.skeleton, rotations, jnp.zeros((motion.frames, 3)), motion.fps).joints()[..., 1].min(1)
    path = jnp.where(placed.any(), motion.translation, jnp.zeros((motion.frames, 3)).at[:, 1].set(0.01 - lowest))
    placed = jnp.where(placed.any(), placed, keyed)
    turned = turned.at[:, :1].set(jnp.where(turned[:, 0].any(), turned[:, :1], keyed))
    path = jnp.where(placed, path, keyframes.bridge(path[:, None], placed, reach)[:, 0])
    given = keys = _Keys(Motion(motion.skeleton, rotations, path, motion.fps), turned, placed)

    if timeline.stride != 1:
        times = np.arange(timeline.working_frames) * timeline.stride
        nearest = np.round(times).astype(int)
        # A key counts at the working frame nearest to it, and at none of those inserted into a slow clip.
        within = (timeline.stride / 2 + 0.5 if timeline.stride > 1 else 1e-6) - np.abs(times - nearest)[:, None]
        masks = (jnp.minimum(*keyframes.key_distances(mask))[nearest] <= within for mask in (turned, placed))
        keys = _Keys(given.motion.at(times), *masks)
    above = ancestry(motion.skeleton.parents) - np.eye(turned.shape[1], dtype=np.float32)
    fixed = keys.placed & (~keys.turned @ above.T == 0)
    return given, keys, Joints(keys.motion.joints(), fixed.astype(float), jnp.full(len(fixed), MIN_NOISE, float))


@jax.jit
def _trust_guess(guess: Anchor, keys: _Keys, seen: Joints, handover: float, reach: float) -> Anchor:
    """The initialiser's guess bent through the keys in long gaps, and the spline in short ones."""

    def trust(known: Array) -> Array:
        return 1 - jnp.exp(-((jnp.add(*keyframes.key_distances(known)) / handover) ** 2))

    fixed, spline = seen.confidence > 0, keys.motion.rotations
    joints = keyframes.bend(guess.joints, seen.positions, fixed, reach)
    rotations = keyframes.bend_rotations(guess.rotations, spline, keys.turned, reach)
    return Anchor(
        rotations=geometry.slerp(spline, rotations, trust(keys.turned)),
        rotation_spread=_HELD + trust(keys.turned) * guess.rotation_spread,
        joints=seen.positions + trust(fixed)[..., None] * (joints - seen.positions),
        joint_spread=jnp.maximum(guess.joint_spread, 2 * MIN_NOISE),
        offsets=jnp.broadcast_to(keys.motion.skeleton.offsets, joints.shape),
        contacts=guess.contacts,
    )


@jax.jit
def _trust_spline(prior: Prior, keys: _Keys, seen: Joints) -> Anchor:
    """The spline, from which a joint may stray as far as its usual acceleration could have taken it."""
    anchor = anchor_motion(prior, jnp.asarray(keys.motion.rotations), seen.positions, keys.motion.skeleton.offsets)
    seconds = jnp.minimum(*keyframes.key_distances(keys.turned)) / prior.config.fps
    usual = jnp.pad(prior.unit(2)[:, 0], (1, 0), "mean")[None]
    return anchor._replace(
        rotation_spread=_HELD + jnp.minimum(usual * seconds**2 / 2, 0.3),
        joint_spread=anchor.joint_spread.astype(float).at[:, 0].set(0.01),
        contacts=anchor.contacts.astype(float),
    )


@jax.jit
def _estimate_floor(anchor: Anchor) -> Float[Array, ""]:
    """NaN, for no floor, if the body is never thought to touch one."""
    airborne = (anchor.contacts < 0.3).all(1)
    return contacts.estimate_floor(jax.lax.stop_gradient(jnp.where(airborne[:, None, None], jnp.nan, anchor.joints)))


@jax.jit
def _hold(motion: Motion, keys: _Keys, reach: float) -> Motion:
    rotations = keyframes.bend_rotations(motion.rotations, keys.motion.rotations, keys.turned, reach)
    path = keyframes.bend(motion.translation[:, None], keys.motion.translation[:, None], keys.placed, reach)
    return Motion(keys.motion.skeleton, rotations, path[:, 0], motion.fps)


def _check(prior: Prior, motion: Motion, known: Any, floor: Any) -> None:
    shape, count = np.shape(motion.rotations), len(prior.skeleton.names)
    if motion.skeleton.parents != prior.skeleton.parents:
        raise InputError("the motion's joints are not the prior's; use a prior that was trained on this skeleton")
    if len(shape) != 3 or shape[1:] != (count, 4) or not shape[0] or np.shape(motion.translation) != (shape[0], 3):
        raise InputError(f"the rotations have shape {shape}; give one take of (frames, {count}, 4) and its root's path")
    if known is not None and np.shape(known) not in (shape[:1], shape[:2]):
        raise InputError(f"`known` has shape {np.shape(known)}; give {shape[:1]} or {shape[:2]}")
    if not FPS_RANGE[0] <= motion.fps <= FPS_RANGE[1]:
        raise InputError(f"the frame rate is {motion.fps}; give one from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")
    if isinstance(floor, str) and floor != "estimate":
        raise InputError(f"the floor is {floor!r}; give a height, 'estimate' or None")
    if not any(isinstance(value, jax.core.Tracer) for value in (motion.rotations, known)):
        given = np.isfinite(motion.rotations).all(-1) & (
            True if known is None else np.reshape(known, (shape[0], -1)) > 0
        )
        if not given.any():
            raise InputError("no rotation is known; keep at least one keyframe")
