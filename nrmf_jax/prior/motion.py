"""Whole motion under the motion field: its distance, its energy and its projection, at any frame rate."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.prior.clips import Height, Mask, Resampled, check_clips, flatten, resample
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.motion_flow import Clips, displacement
from nrmf_jax.prior.temporal import blur, hold, mean_valid
from nrmf_jax.sharding import auto_sharded, varying_like

_STEPS = 8
_STEP_SIZE = 0.7  # below 1, since two sides of a mismatch may each offer to mend all of it
_SPREAD = 12  # frames at the prior's rate over which a repair fades into the motion around it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MotionProjection:
    """The result of `project_motion`."""

    motion: Motion
    distance: Float[Array, "*batch frames"]
    steps: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def motion_distance(
    prior: Prior, motion: Motion, *, floor: Height = None, mask: Mask = None
) -> Float[Array, "*batch frames"]:
    """How far each frame is from plausible motion, given the second or so around it.

    It sees what the fields of one instant cannot: feet that skate, a body that floats, legs that do not fit the travel.
    The unit is radians: the root mean square over joints of the errors of rotation and of velocity. Read it through
    `percentile(prior, distance, field="motion")`.

    Args:
      prior: From `load_prior`.
      motion: In metres with Y up, of any length, frame rate and proportions, with any leading batch axes.
      floor: The height of a level floor. Without it, a steady height above the ground is no fault.
      mask: True for the real frames. The others are ignored, even if they are NaN, and get a distance of 0.

    Example:
      >>> import numpy, nrmf_jax
      >>> prior, path = nrmf_jax.load_prior(), numpy.outer(numpy.arange(30) / 30, [0, 0, 1.0])
      >>> gliding = nrmf_jax.from_smpl(numpy.zeros((30, 3)), numpy.zeros((30, 63)), path)
      >>> bool(nrmf_jax.percentile(prior, nrmf_jax.motion_distance(prior, gliding).mean(), field="motion") > 99)
      True
    """
    check_clips(prior, motion, floor, mask)
    return _distance(prior, motion, floor, mask)


def project_motion(
    prior: Prior,
    motion: Motion,
    *,
    floor: Height = None,
    mask: Mask = None,
    steps: int = _STEPS,
    tolerance: float | None = None,
) -> MotionProjection:
    """Move motion to nearby plausible motion, down the gradient of the motion field's energy.

    Only the stretches that are farther away than the tolerance move, so real motion comes back as it is. To remove
    skating, the root's whole path may shift. No clip comes back farther away, on average, than it was.

    Args:
      prior: From `load_prior`.
      motion: In metres with Y up, of any length, frame rate and proportions, with any leading batch axes.
      floor: The height of a level floor, if it is known.
      mask: True for the real frames. The others are ignored, even if they are NaN, and come back as they are.
      steps: The most steps to try.
      tolerance: The `motion_distance` at which to stop. By default the prior's own, calibrated on real motion.

    Returns:
      The `motion`, its `distance`, the `steps` taken, and whether it `converged` to within the tolerance.

    Example:
      >>> import jax, nrmf_jax
      >>> prior, key = nrmf_jax.load_prior(), jax.random.key(0)
      >>> shaky = nrmf_jax.from_smpl(*(0.1 * jax.random.normal(key, (30, n)) for n in (3, 63)))
      >>> before, after = nrmf_jax.motion_distance(prior, shaky), nrmf_jax.project_motion(prior, shaky).distance
      >>> bool(after.mean() < before.mean() / 2)
      True
    """
    check_clips(prior, motion, floor, mask)
    if steps < 0:
        raise InputError(f"`steps` is {steps}; give 0 or more")
    return _project(prior, motion, floor, mask, tolerance, steps=steps)


def _judge(prior: Prior, clips: Resampled) -> Float[Array, "batch frames"]:
    """The distance at each of the motion's own frames. It counts the jitter that was too fast for the field to see."""
    seen = clips.per_frame(prior.motion_prior().judge(clips.working.features(prior.statistics.mean_pose)).distance)
    return clips.given.valid * jnp.sqrt(seen**2 + clips.lost / len(prior.skeleton.names) + 1e-12)


@jax.jit
@auto_sharded
def _distance(prior: Prior, motion: Motion, floor: Height, mask: Mask) -> Array:
    batch = flatten(motion, floor, mask)
    clips = resample(batch.clips, motion.fps / prior.config.fps, ragged=mask is not None)
    return batch.restore(_judge(prior, clips), 0)


class _Search(NamedTuple):
    best: Clips
    distance: Float[Array, "batch frames"]
    step: Float[Array, "batch frames joints+1 3"]
    taken: Int[Array, " batch"]


@functools.partial(jax.jit, static_argnames="steps")
@auto_sharded
def _project(
    prior: Prior, motion: Motion, floor: Height, mask: Mask, tolerance: float | None, *, steps: int
) -> MotionProjection:
    stop = prior.motion_prior().tolerance if tolerance is None else tolerance
    stride = motion.fps / prior.config.fps
    batch = flatten(motion, floor, mask)

    def advance(search: _Search, _: None) -> tuple[_Search, None]:
        """Try the pending step. If it is better, take it and plan the next; if not, shorten it."""
        trial = search.best.moved(search.step)
        distance, step = _plan(prior, resample(trial, stride, ragged=mask is not None), stop, stride)
        better = distance.mean(1) < search.distance.mean(1)
        moved = _Search(trial, distance, step, search.taken + jnp.any(search.step != 0, (1, 2, 3)))
        refused = search._replace(step=0.4 * search.step)
        return jax.tree.map(functools.partial(jax.vmap(jnp.where), better), moved, refused), None

    still = jnp.zeros((*batch.clips.valid.shape, len(prior.skeleton.names) + 1, 3), batch.clips.translation.dtype)
    start = _Search(batch.clips, jnp.full_like(still[:, :, 0, 0], jnp.inf), still, jnp.zeros(still.shape[0], jnp.int32))
    found = jax.lax.scan(jax.checkpoint(advance), varying_like(start, prior, stop), length=steps + 1)[0]
    projected = dataclasses.replace(
        motion,
        rotations=batch.restore(found.best.rotations, motion.rotations),
        translation=batch.restore(found.best.translation, motion.translation),
    )
    distance = batch.restore(found.distance, 0)
    return MotionProjection(projected, distance, found.taken.reshape(batch.shape), jnp.all(distance <= stop, -1))


def _plan(prior: Prior, clips: Resampled, stop: ArrayLike, stride: float) -> tuple[Array, Array]:
    """The distance of each frame, and a step that mends the frames that are beyond `stop`."""
    away = displacement(prior.motion_prior().energy, prior.statistics.mean_pose, clips.working)
    step = clips.step_to(clips.working.moved(-_STEP_SIZE * away))
    distance = _judge(prior, clips)
    fade = jax.vmap(functools.partial(_fade, reach=round(_SPREAD * stride)))
    return distance, fade(step, distance > stop, clips.given.valid)


def _fade(step: Array, beyond: Bool[Array, " frames"], valid: Bool[Array, " frames"], *, reach: int) -> Array:
    """A clip's step in the frames that are `beyond` the tolerance, and less of it up to `reach` frames from them."""
    share = jnp.minimum(4 * blur(beyond.astype(step.dtype), valid, reach), 1)[:, None]
    # The path keeps its velocity outside the repair, and stays where it is as far as it can.
    shift = hold(valid, step[:, -1])
    path = jnp.cumsum(share * jnp.diff(shift, axis=0, prepend=shift[:1]), 0)
    path += mean_valid(valid, share * shift - path)[None]
    path = path.at[:, 1].set(share[:, 0] * shift[:, 1])
    return jnp.concatenate([share[..., None] * step[:, :-1], path[:, None]], 1)
