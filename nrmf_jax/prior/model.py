"""The `Prior`: trained networks with the skeleton, rate, scales and calibration that give them meaning."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.prior.dynamics import Dynamics, init_dynamics
from nrmf_jax.prior.fields import Field, FieldConfig, Heads
from nrmf_jax.prior.initialiser import Initialiser

ORDERS = ("pose", "velocity", "acceleration")
QUANTILES = 201


@dataclasses.dataclass(frozen=True, kw_only=True)
class PriorConfig:
    """Everything about a prior that is not an array.

    Attributes:
      fps: The frame rate of the motion it was trained on.
      fields: The architectures of the pose, velocity and acceleration fields.
      initialiser_width: Channels of the initialiser; 0 for none. Only human priors have one.
      dynamics_width: Width of the networks that propose samples; 0 for none.
    """

    fps: float = 30.0
    fields: tuple[FieldConfig, ...] = (FieldConfig(),) * 3
    initialiser_width: int = 0
    dynamics_width: int = 0


class State(NamedTuple):
    """One instant of motion without its root: a pose, and body-frame rates in rad/s and rad/s^2."""

    pose: Float[Array, "*batch joints 4"]
    velocity: Float[Array, "*batch joints 3"]
    acceleration: Float[Array, "*batch joints 3"]


def states(pose: Float[ArrayLike, "*batch frames joints 4"], fps: Float[ArrayLike, ""]) -> State:
    """The state at each frame of a sequence of poses."""
    return State(jnp.asarray(pose), geometry.velocity(pose, fps), geometry.acceleration(pose, fps))


class Statistics(NamedTuple):
    """What was measured on the data rather than learned."""

    mean_pose: Float[Array, "joints 4"]
    spreads: Float[Array, "2 joints"]  # per-axis RMS of each joint's velocity and acceleration
    quantiles: Float[Array, "3 quantiles"]  # of each field on validation motion, evenly from 0 to 1
    tolerances: Float[Array, " 3"]  # where projection stops


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Prior:
    """A trained prior of pose and motion. A pytree, so pass it into jitted functions as an argument.

    Attributes:
      skeleton: The joints it knows, root first, with typical proportions.
      config: Its frame rate, `config.fps`, and architecture.
    """

    config: PriorConfig = dataclasses.field(metadata={"static": True})
    skeleton: Skeleton
    statistics: Statistics
    fields: tuple[Field, ...]
    heads: Heads
    initialiser: Initialiser | None
    dynamics: Dynamics | None = None

    def __repr__(self) -> str:
        weights = sum(np.size(leaf) for leaf in jax.tree.leaves(self))
        return f"Prior({len(self.skeleton.names)} joints, {self.config.fps:g} fps, {weights:,} weights)"

    def features(self, pose: Float[Array, "*batch joints 4"], *rates: Array) -> Float[Array, "*batch joints n"]:
        """The networks' input for a pose and, optionally, its velocity and acceleration."""
        rotation = geometry.to_6d(pose)
        centred = rotation - jnp.broadcast_to(geometry.to_6d(self.statistics.mean_pose), rotation.shape)
        scaled = [rate / jnp.broadcast_to(self.unit(order), rate.shape) for order, rate in enumerate(rates, 1)]
        return jnp.concatenate([3 * centred, *scaled], -1)

    def unit(self, order: int) -> Float[Array, "joints 1"]:
        """The change of a field's value that counts as distance 1: a radian, or a joint's usual rate."""
        spreads = self.statistics.spreads
        return spreads[order - 1, :, None] if order else jnp.ones_like(spreads[0, :, None])

    def distance(self, pose: Float[Array, "*batch joints 4"], *rates: Array) -> Float[Array, "*batch"]:
        """The field of the last argument, given those before it."""
        return self.fields[len(rates)](self.features(pose, *rates))

    def displacement(
        self, pose: Float[Array, "*batch joints 4"], *rates: Array
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch joints 3"]]:
        """The field f of the last argument, and the gradient of f^2/2 with respect to it, in the field's units.

        On an exact field that gradient is the displacement from the nearest plausible value.
        """
        *conditions, value = pose, *rates
        distance, pull_back = jax.vjp(lambda value: self.distance(*conditions, value), value)
        (gradient,) = pull_back(distance)
        if rates:
            return distance, gradient * jnp.broadcast_to(self.unit(len(rates)), gradient.shape)
        return distance, geometry.riemannian_gradient(pose, gradient)

    def displace(self, order: int, value: Array, displacement: Float[Array, "*batch joints 3"]) -> Array:
        """Move a pose (order 0) or a rate by a displacement in its field's units."""
        if order:
            return value + displacement * jnp.broadcast_to(self.unit(order), displacement.shape)
        return geometry.retract(value, displacement)

    def check_pose(self, pose: ArrayLike, *rates: ArrayLike) -> None:
        """Raise `InputError` unless the shapes are those of this prior's poses and their rates."""
        joints, shape = len(self.skeleton.names) - 1, np.shape(pose)
        if shape[-2:] != (joints, 4):
            raise InputError(
                f"poses have shape {shape}; this prior takes (..., {joints}, 4): wxyz quaternions without the root's"
            )
        for name, rate in zip(ORDERS[1:], rates, strict=False):
            if np.shape(rate) != (*shape[:-1], 3):
                raise InputError(f"the {name} has shape {np.shape(rate)}; these poses need {(*shape[:-1], 3)}")


def init_prior(config: PriorConfig, skeleton: Skeleton, *, seed: int = 0) -> Prior:
    """An untrained prior."""
    rngs, joints = nnx.Rngs(seed), len(skeleton.names) - 1
    quantiles = jnp.tile(jnp.linspace(0, 1, QUANTILES), (3, 1))
    return Prior(
        config,
        skeleton,
        Statistics(geometry.identity((joints,)), jnp.ones((2, joints)), quantiles, jnp.zeros(3)),
        tuple(Field(field, skeleton.parents, order, rngs=rngs) for order, field in enumerate(config.fields)),
        Heads(joints, len(contacts.JOINTS) if human.is_human(skeleton) else 0, rngs=rngs),
        Initialiser(config.initialiser_width, rngs=rngs) if config.initialiser_width else None,
        init_dynamics(joints + 1, config.dynamics_width, rngs=rngs) if config.dynamics_width else None,
    )
