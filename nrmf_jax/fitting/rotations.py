"""Joint rotations and the root's position as an observation."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.fitting.core.observation import Observation, Posed, geman_mcclure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotations(Observation):
    """Noisy, popped or missing parent-relative rotations, and positions of the root.

    A spread is the standard deviation per axis, in radians or metres. Where it is infinite, or the value is NaN,
    nothing was seen.

    Attributes:
      rotations: Unit `wxyz` quaternions of either sign. The first is the root's orientation in the world.
      rotation_spread: Positive.
      translation: The root joint's position.
      translation_spread: Positive.
      wild: A value that is farther off than this many spreads soon stops counting. Infinity trusts them all.
    """

    per_frame: ClassVar = ("rotations", "rotation_spread", "translation", "translation_spread")
    rotations: Float[Array, "frames joints 4"]
    rotation_spread: Float[Array, "frames joints"]
    translation: Float[Array, "frames 3"]
    translation_spread: Float[Array, " frames"]
    wild: Float[Array, ""] | float = 5.0

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames joints+1 3"]:
        rotations, turn_weight = _seen(self.rotations, self.rotation_spread)
        translation, move_weight = _seen(self.translation, self.translation_spread)
        # The chord 2 sin(angle / 2) is linear in the unknown quaternion, and has no seam at half a turn.
        turned = 2 * geometry.multiply(geometry.inverse(rotations), body.rotations)[..., 1:] * turn_weight
        moved = (body.joints[:, 0] - translation) * move_weight
        return jnp.concatenate([turned, moved[:, None]], 1)

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return geman_mcclure(squares, self.wild)


def _seen(values: Float[Array, "*shape n"], spread: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """Finite values, and the factor that puts their errors in units of the spread."""
    seen = jnp.isfinite(values).all(-1, keepdims=True)
    return jnp.where(seen, values, 0), jnp.where(seen, 1 / spread[..., None], 0)
