"""From a user's motion to clips that the motion field can read: one batch axis, no NaN, and the prior's frame rate."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import is_traced
from nrmf_jax.body.motion import Motion, check_motion
from nrmf_jax.errors import InputError
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.motion_features import NO_FLOOR, STRIDE
from nrmf_jax.prior.motion_flow import Clips
from nrmf_jax.prior.precision import widen
from nrmf_jax.prior.temporal import detail, hold, where_valid

Height = Float[ArrayLike, "*#batch"] | None
Mask = Bool[ArrayLike, "*#batch frames"] | None
_FEWEST = STRIDE + 1  # frames in which the field sees more than the first


def check_clips(prior: Prior, motion: Motion, floor: Height, mask: Mask) -> None:
    """Raise `InputError` unless the prior has a motion field, and the motion, the floor and the mask suit it."""
    prior.motion_prior()
    check_motion(motion, prior.skeleton, batched=True, finite=mask is None, zeros=mask is not None)
    frames = motion.rotations.shape[:-2]
    if mask is not None:
        if getattr(mask, "dtype", None) != np.dtype(bool) or np.shape(mask) not in (frames, frames[-1:]):
            raise InputError(f"`mask` must be an array of booleans of shape {frames}, true for the real frames")
        if not is_traced(motion, mask) and np.any(real := np.broadcast_to(mask, frames)):
            rotations, translation = (np.asarray(each)[real] for each in (motion.rotations, motion.translation))
            check_motion(Motion(prior.skeleton, rotations, translation, motion.fps), prior.skeleton, finite=True)
    if floor is None or is_traced(floor):
        return
    if isinstance(floor, str) or np.shape(floor) not in ((), frames[:-1]) or np.isinf(floor).any():
        raise InputError(f"`floor` is {floor!r}; give a height, one for each clip, or None")


class Batch(NamedTuple):
    """A motion as a flat batch of clips, each rolled so that it begins with a real frame.

    Attributes:
      first: Where that frame was.
      shape: The motion's batch axes.
    """

    clips: Clips
    first: Int[Array, " batch"]
    shape: tuple[int, ...]

    def restore(self, values: Float[Array, "batch frames ..."], padding: ArrayLike) -> Float[Array, "..."]:
        """Values of the clips' frames in the motion's layout, with `padding` in the frames that are masked."""
        values, valid = (_roll(x, self.first).reshape(*self.shape, *x.shape[1:]) for x in (values, self.clips.valid))
        return jnp.where(jnp.expand_dims(valid, range(valid.ndim, values.ndim)), values, padding)


def flatten(motion: Motion, floor: Height, mask: Mask) -> Batch:
    """Flatten a motion's batch axes, and replace each masked frame by the real one before it."""
    *batch, frames, joints, _ = motion.rotations.shape

    def flat(array: ArrayLike, *shape: int) -> Array:
        return jnp.broadcast_to(array, (*batch, *shape)).reshape(math.prod(batch), *shape)

    rotations, translation, offsets = widen(motion.rotations, motion.translation, motion.skeleton.offsets)
    rotations, translation = flat(rotations, frames, joints, 4), flat(translation, frames, 3)
    valid = flat(True if mask is None else mask, frames)
    first = valid.argmax(1)
    if mask is not None:
        # A clip without any real frame has none to repeat, so its values are replaced first.
        rotations = jnp.where(valid[..., None, None], rotations, geometry.identity((1, 1, 1)).astype(rotations.dtype))
        translation = jnp.where(valid[..., None], translation, 0)
        valid = _roll(valid, -first)
        rotations, translation = (jax.vmap(hold)(valid, _roll(x, -first)) for x in (rotations, translation))
    skeleton = motion.skeleton.with_offsets(flat(offsets, joints, 3))
    height = flat(jnp.asarray(NO_FLOOR if floor is None else floor, translation.dtype))
    return Batch(Clips(skeleton, geometry.normalize(rotations), translation, height, valid), first, tuple(batch))


@dataclasses.dataclass(frozen=True)
class Resampled:
    """Clips at their own rate, and at the prior's.

    Attributes:
      times: Of each given frame, in working frames.
      lost: The squared step that smoothing took from each frame, where the motion's rate is the higher.
    """

    given: Clips
    working: Clips
    times: Float[Array, "batch frames"]
    lost: Float[Array, "batch frames"]

    def per_frame(self, values: Float[Array, "batch samples"]) -> Float[Array, "batch frames"]:
        """One of the field's outputs, interpolated at the given frames."""
        values = jax.vmap(hold)(self.working.valid[:, ::STRIDE], values)
        before, share = jnp.divmod(self.times / STRIDE, 1)
        lower, upper = (jnp.take_along_axis(values, before.astype(int) + step, 1, mode="clip") for step in (0, 1))
        return lower + share * (upper - lower)

    def step_to(self, working: Clips) -> Float[Array, "batch frames joints+1 3"]:
        """The step of the given frames that leads to these working ones."""
        goal = working if self.working is self.given else _interpolate(working, self.times)
        return jax.vmap(where_valid)(self.given.valid & goal.valid, -self.given.step_from(goal))


def resample(given: Clips, stride: float, *, ragged: bool) -> Resampled:
    """Bring clips to the prior's rate, which is `stride` times lower. Each keeps its first and last real frames."""
    frame = np.arange(given.valid.shape[1])
    lasts = np.maximum(np.round(frame / stride).astype(np.int32), (_FEWEST - 1) * (frame > 0))
    zeros = jnp.zeros_like(given.translation[..., 0])
    if lasts[-1] == frame[-1] and not ragged:
        return Resampled(given, given, zeros + frame[None], zeros)

    # Each round of smoothing halves the band, until what is left can be told at the prior's rate.
    rotations, path = geometry.make_continuous(given.rotations), given.translation
    smooth, lost = given, zeros
    for level in range(round(math.log2(stride))):
        rough = jax.vmap(functools.partial(detail, lag=2**level))
        rotations, path = rotations - rough(rotations, given.valid), path - rough(path, given.valid)
        smooth = given._replace(rotations=geometry.normalize(rotations), translation=path)
        lost = given.valid * jnp.sum(given.step_from(smooth) ** 2, (2, 3))

    last = jnp.max(given.valid * frame[None], 1, keepdims=True)
    working_last = jnp.asarray(lasts)[last]
    working_frame = np.arange(lasts[-1] + 1)[None]
    working = _interpolate(smooth, _stretch(working_frame, working_last, last))
    working = working._replace(valid=working.valid & (working_frame <= working_last))
    return Resampled(given, working, _stretch(frame[None], last, working_last), lost)


def _stretch(frame: ArrayLike, last: Array, new_last: Array) -> Float[Array, "batch frames"]:
    """Frame numbers on a scale on which `last` is `new_last`, and beyond which they do not go."""
    times = frame * (new_last.astype(jnp.float32) / jnp.maximum(last, 1))
    nearest = jnp.round(times)  # Rounding must not move a time off its frame, towards one that is masked.
    return jnp.where(frame >= last, new_last, jnp.where(jnp.abs(times - nearest) < 1e-3, nearest, times))


@jax.vmap
def _interpolate(clip: Clips, times: Float[Array, " samples"]) -> Clips:
    """A clip at fractional frame numbers. They are valid between two valid frames."""
    rotations = geometry.resample_vectors(geometry.make_continuous(clip.rotations), times, clip.valid)
    path = geometry.resample_vectors(clip.translation[:, None], times, clip.valid)[:, 0]
    valid = clip.valid[jnp.floor(times).astype(int)] & clip.valid[jnp.ceil(times).astype(int)]
    return clip._replace(rotations=geometry.normalize(rotations), translation=path, valid=valid)


_roll = jax.vmap(functools.partial(jnp.roll, axis=0))
