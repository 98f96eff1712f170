"""What the motion field sees of a clip: nothing that depends on its heading, its place or the body's size.

Only jitter needs every frame. The rest is smoothed and taken at every second one, which halves the cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.prior.temporal import blur, detail, shift, where_valid

STRIDE = 2
NO_FLOOR = -np.inf  # the height of a floor that is unknown. NaN means the same, but trips `jax.debug_nans`


class Group(NamedTuple):
    """Features of each joint that share a gain.

    Attributes:
      size: How many there are.
      factor: On them, in radians and levers. It is set so that none changes more than about ten times as fast as the
        motion does: with more, the noise in a young network's gradient drives its energy to zero.
      gain: On them in an untrained field's energy.
    """

    size: int
    factor: float
    gain: float


GROUPS = {
    "rotation": Group(6, 3.0, 0.05),
    "position": Group(3, 1.0, 0.02),
    "height": Group(1, 2.5, 0.01),
    "spin": Group(3, 10.0, 0.02),
    "fast turn": Group(3, 30.0, 0.04),
    "slow turn": Group(3, 30.0, 0.04),
    "velocity": Group(3, 4.0, 0.015),
    "swerve": Group(3, 5.0, 0.025),
}
JITTER = Group(1, 30.0, 0.023)
_POSES = ("rotation", "position")  # the others range too widely, and are compressed
_SHARPENING = 5.0
_SOFTNESS = 0.06  # levers within which joints share the title of the lowest
_GROUND_REACH = 5  # samples to each side over which the lowest joint stands in for the floor


class Features(NamedTuple):
    """A clip at every second frame."""

    joints: Float[Array, "*batch samples features joints"]
    jitter: Float[Array, "*batch samples joints+1"]  # squared, of each rotation and of the root's path
    floor: Float[Array, "*batch samples 2"]  # whether it is known, and how far above it the body stands
    valid: Bool[Array, "*batch samples"]


def lever(skeleton: Skeleton) -> Float[Array, "*batch"]:
    """The metres that count as much as a radian: half the usual way from the root to a joint, 0.3 for a human."""
    chains = geometry.safe_norm(skeleton.offsets[..., 1:, :]) @ ancestry(skeleton.parents)[:, 1:].T
    return 0.5 * jnp.sqrt(jnp.mean(chains**2, -1) + 1e-12)


def describe(
    mean_pose: Float[Array, "joints-1 4"],
    skeleton: Skeleton,
    rotations: Float[Array, "frames joints 4"],
    translation: Float[Array, "frames 3"],
    floor: Float[Array, ""],
    valid: Bool[Array, " frames"],
) -> Features:
    """The features of one clip at the prior's rate."""
    unit = lever(skeleton)
    skeleton, path = skeleton.with_offsets(skeleton.offsets / unit), (translation - translation[:1]) / unit
    rotations = geometry.make_continuous(rotations)
    shake, bounce = detail(rotations, valid, 1), detail(path, valid, 1)
    jitter = jnp.concatenate([4 * jnp.sum(shake**2, -1), jnp.sum(bounce**2, -1, keepdims=True)], 1)
    jitter = JITTER.factor**2 * blur(jitter, valid, 1)[::STRIDE]
    rotations, path, valid = (
        geometry.normalize((rotations - shake)[::STRIDE]),
        (path - bounce)[::STRIDE],
        valid[::STRIDE],
    )

    joints = forward_kinematics(skeleton, rotations, path)[0]
    heights = joints[..., 1:2]
    ground = blur(-_SOFTNESS * jax.nn.logsumexp(-heights / _SOFTNESS, 1), valid, _GROUND_REACH)
    known = jnp.isfinite(floor)
    above = jnp.where(known, ground + (translation[0, 1] - jnp.where(known, floor, 0)) / unit, 0)

    def steps(values: Array) -> Array:
        return where_valid(shift(valid, -1), shift(values, -1) - values)

    # Changes of a quaternion are read in the joint's own frame, and changes of a position in the root's.
    fast = detail(rotations, valid, 1)
    changes = jnp.stack([steps(rotations), fast, detail(rotations - fast, valid, 2)])
    turns = geometry.multiply(geometry.inverse(rotations), changes)[..., 1:]
    vectors = jnp.stack([joints - path[:, None], steps(joints), detail(joints, valid, 1)])
    position, velocity, swerve = jnp.einsum("ktjx,txy->ktjy", vectors, geometry.to_matrix(rotations[:, 0]))

    # Of the root's rotation only the second row is kept: the direction of up in its frame.
    usual = jnp.concatenate([geometry.identity((1,)), mean_pose])
    heading_free = np.ones((1, len(usual), 6), np.float32)
    heading_free[0, 0, :3] = 0
    rotation = (geometry.to_6d(rotations) - geometry.to_6d(usual)[None]) * heading_free
    position -= forward_kinematics(skeleton, usual, jnp.zeros(3))[0][None]
    groups = rotation, position, heights - ground[:, None], *turns, velocity, swerve
    scaled = {name: GROUPS[name].factor * jnp.swapaxes(x, 1, 2) for name, x in zip(GROUPS, groups, strict=True)}
    stacked = jnp.concatenate([x if name in _POSES else _compress(x) for name, x in scaled.items()], 1)
    return Features(stacked, jitter, jnp.concatenate([jnp.full_like(above, known), _compress(3 * above)], -1), valid)


def sharpen(clips: Features) -> Features:
    """With all but the poses magnified, for a network whose gradient is not used."""
    poses, rates = jnp.split(clips.joints, [sum(GROUPS[name].size for name in _POSES)], -2)
    joints = jnp.concatenate([poses, _compress(_SHARPENING * rates)], -2)
    return clips._replace(joints=joints, jitter=_SHARPENING**2 * clips.jitter, floor=2 * clips.floor)


def _compress(x: Array) -> Array:
    """The identity near zero, and a square root far from it."""
    return x * jax.lax.rsqrt(jnp.sqrt(1 + x * x))
