"""The prior as a term in other people's losses.

Both losses suit a data term of half the squared error in units of its noise. The fields learn half a squared distance,
`e`, whose gradient is the displacement from real data. Under noise of size s the negative log density has that gradient
over s^2. The noise is not told here, so each loss flattens as `e` grows, as if s did:

    loss = weight * 2 knee * (sqrt(1 + e / knee) - 1)

`python -m benchmarks.losses` measures both, and with `--tune` compares other values of the four numbers.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.body.motion import Motion
from nrmf_jax.prior.clips import Height, Mask, check_clips, flatten, resample
from nrmf_jax.prior.inputs import checks
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.motion_features import STRIDE
from nrmf_jax.prior.temporal import blur, mean_valid
from nrmf_jax.sharding import auto_sharded


class Scale(NamedTuple):
    """The `weight` near the data, per square radian, and the `knee` in square radians from which a loss flattens."""

    weight: float
    knee: float

    def __call__(self, energy: Float[Array, "..."]) -> Float[Array, "..."]:
        return 2 * self.weight * energy / (jnp.sqrt(1 + energy / self.knee) + 1)


MOTION_SCALE, POSE_SCALE = Scale(1200.0, 1.0), Scale(400.0, 0.05)
_REACH = 8  # samples to each side that share one estimate of the noise


def motion_loss(prior: Prior, motion: Motion, *, floor: Height = None, mask: Mask = None) -> Float[Array, ""]:
    """How implausible a motion is, summed over its frames and any batch axes, as a loss to descend.

    A weight near 1 suits a data term of half the squared error in units of its noise. It is a true function of the
    motion, so line searches and L-BFGS work. Its value grows with vigour too: to judge motion, use `motion_distance`.

    Args:
      prior: From `load_prior`.
      motion: In metres with Y up, of any length, frame rate and proportions.
      floor: The height of a level floor, if it is known.
      mask: True for the real frames. The others are ignored, even if they are NaN, and add nothing to the sum.

    Example:
      >>> import jax, jax.numpy as jnp, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> def loss(body_pose):
      ...     return nrmf_jax.motion_loss(prior, nrmf_jax.from_smpl(jnp.zeros((30, 3)), body_pose))
      >>> bool(jnp.isfinite(jax.grad(loss)(jnp.zeros((30, 63)))).all())
      True
    """
    check_clips(prior, motion, floor, mask)
    return clip_losses(prior, motion, floor, mask).sum()


@checks("pose")
@jax.jit
def pose_loss(prior: Prior, pose: Float[ArrayLike, "*batch joints 4"]) -> Float[Array, ""]:
    """How implausible single poses are, summed over any batch axes, as a loss scaled like `motion_loss`.

    Args:
      prior: From `load_prior`.
      pose: Parent-relative `wxyz` quaternions without the root's, such as `from_smpl(...).pose`.

    Example:
      >>> import numpy, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> def knees(angle):
      ...     body_pose = numpy.zeros((21, 3))
      ...     body_pose[[3, 4], 0] = angle
      ...     return nrmf_jax.pose_loss(prior, nrmf_jax.geometry.exp(body_pose))
      >>> bool(knees(-0.8) > 2 * knees(0.3))
      True
    """
    return pose_losses(prior, pose).sum()


@jax.jit
@auto_sharded
def clip_losses(
    prior: Prior, motion: Motion, floor: Height, mask: Mask, scale: Scale = MOTION_SCALE
) -> Float[Array, "*batch"]:
    """`motion_loss` of each clip. What was too fast for the field to see is all displacement."""
    batch = flatten(motion, floor, mask)
    clips = resample(batch.clips, motion.fps / prior.config.fps, ragged=mask is not None)
    features = clips.working.features(prior.statistics.mean_pose)
    energy = prior.motion_prior().energy(features) / STRIDE
    near = scale(jax.vmap(functools.partial(blur, reach=_REACH))(energy, features.valid))
    seen = clips.given.valid.sum(1) * jax.vmap(mean_valid)(features.valid, near)
    return (seen + scale(clips.lost / 2).sum(1)).reshape(batch.shape)


@auto_sharded
def pose_losses(
    prior: Prior, pose: Float[ArrayLike, "*batch joints 4"], scale: Scale = POSE_SCALE
) -> Float[Array, "*batch"]:
    """`pose_loss` of each pose."""
    prior.check_pose(pose)
    return scale(prior.l2_distance(prior.distance(geometry.normalize(pose))) ** 2 / 2)
