"""Gravity for cameras that do not know it: the world is turned until it is level."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import contacts, human
from nrmf_jax.body.motion import Motion
from nrmf_jax.programs import rowwise

Turn = Float[AnyArray, "4"]
_TILT = 0.05  # radians: the usual error of the lifter's vertical over a clip
_FOOT = 0.03  # metres: the error in a planted foot's height, which lasts about a second
_TOES = np.searchsorted(contacts.JOINTS, human.TOES)


def levelling(up: Float[Array, "3"]) -> Turn:
    """The smallest turn of the world that makes Y point this way, which is not straight down."""
    x, y, z = geometry.normalize(up + np.array([0, 1e-9, 0], np.float32))
    return geometry.normalize(jnp.stack([1 + y, -z, 0 * y, x]))


def level_by_feet(
    joints: Float[Array, "frames 22 3"], touching: Float[Array, "frames 8"], fps: Float[AnyArray, ""]
) -> Float[Array, "3"]:
    """The vertical, in a world that is nearly level, from the slope of the places where toes are planted."""
    weight = touching[:, _TOES].ravel() ** 2 / (fps * _FOOT**2)
    toes = joints[:, human.TOES].reshape(-1, 3)
    toes = toes - (weight @ toes)[None] / (weight.sum() + 1e-9)
    ground = weight[None] * toes[:, ::2].T
    x, z = jnp.linalg.solve(ground @ toes[:, ::2] + jnp.eye(2) / _TILT**2, ground @ toes[:, 1])
    return geometry.normalize(jnp.stack([-x, jnp.ones_like(x), -z]))


def moved(motion: Motion, turn: Turn, shift: AnyArray = (0.0, 0.0, 0.0)) -> Motion:
    """The same motion once the world has turned and then shifted. NaN stays where it is."""
    rotations, translation = _move(motion.rotations, motion.translation, turn, shift)
    return Motion(motion.skeleton, rotations, translation, motion.fps)


@rowwise(2, 1, 1, 1, block=128)
def _move(rotations: Array, translation: Array, turn: Array, shift: Array) -> tuple[Array, Array]:
    known = jnp.isfinite(rotations[:, 0])
    root = jnp.where(known, geometry.multiply(turn, jnp.where(known, rotations[:, 0], 0)), jnp.nan)
    path = geometry.rotate(turn, jnp.nan_to_num(translation)) + shift + 0 * jax.lax.stop_gradient(translation)
    return rotations.at[:, 0].set(root), path
