"""Batches of clips at the prior's rate, and the way back to plausible motion."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.prior.motion_features import Features, describe, lever
from nrmf_jax.prior.motion_field import Energy
from nrmf_jax.prior.temporal import mean_valid, where_valid
from nrmf_jax.sharding import varying_like

_DRIFT_FRAMES = 8.0  # errors of the root's path that are slower than this show only in its velocity


class Clips(NamedTuple):
    """Clips on one tree. `valid` is false for the padding after a clip, and a floor may be `NO_FLOOR`."""

    skeleton: Skeleton
    rotations: Float[Array, "batch frames joints 4"]
    translation: Float[Array, "batch frames 3"]
    floor: Float[Array, " batch"]
    valid: Bool[Array, "batch frames"]

    def features(self, mean_pose: Float[Array, "joints-1 4"]) -> Features:
        """What the motion field sees of them."""
        return jax.vmap(describe, (None, 0, 0, 0, 0, 0))(mean_pose, *self)

    def moved(self, step: Float[Array, "batch frames joints+1 3"]) -> "Clips":
        """After a turn of each joint in its own frame, and last a shift of the root in levers."""
        shift = lever(self.skeleton)[:, None, None] * step[:, :, -1]
        return self._replace(
            rotations=geometry.retract(self.rotations, step[:, :, :-1]), translation=self.translation + shift
        )

    def step_from(self, start: "Clips") -> Float[Array, "batch frames joints+1 3"]:
        """The inverse of `moved`, in this clip's frames."""
        shift = (self.translation - start.translation) / lever(self.skeleton)[:, None, None]
        return jnp.concatenate([-geometry.relative(self.rotations, start.rotations), shift[:, :, None]], 2)


def displacement(
    energy: Energy, mean_pose: Float[Array, "joints-1 4"], clips: Clips
) -> Float[Array, "batch frames joints+1 3"]:
    """The step that leads from plausible motion to the clips, as `Clips.moved` takes it."""

    def total(rotations: Array, translation: Array) -> Array:
        return energy(clips._replace(rotations=rotations, translation=translation).features(mean_pose)).sum()

    turn, shift = jax.grad(total, (0, 1))(*varying_like((clips.rotations, clips.translation), clips, energy, mean_pose))
    shift = jax.vmap(_integrate_drift)(shift * lever(clips.skeleton)[:, None, None], clips.valid)
    return jnp.concatenate([geometry.riemannian_gradient(clips.rotations, turn), shift[:, :, None]], 2)


def _integrate_drift(gradient: Float[Array, "frames 3"], valid: Bool[Array, " frames"]) -> Float[Array, "frames 3"]:
    """`g + (-D^2)^-1 g / _DRIFT_FRAMES^2`, with D the derivative in time.

    An energy that is free of place feels a steady drift only at a clip's ends. This spreads it over the path again.
    """

    def centred(values: Array) -> Array:
        return where_valid(valid, values - mean_valid(valid, values)[None])

    velocity = -jnp.cumsum(centred(gradient), 0)
    return gradient + centred(jnp.cumsum(velocity, 0) - velocity) / _DRIFT_FRAMES**2
