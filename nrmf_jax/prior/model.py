"""The `Prior`: trained networks with the skeleton, rate, scales and calibration that give them meaning."""

import dataclasses
from types import SimpleNamespace
from typing import Literal, NamedTuple, cast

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
from nrmf_jax.prior.fields import Field, FieldConfig, Heads, RootMotion
from nrmf_jax.prior.initialiser import Initialiser
from nrmf_jax.prior.measures import Metric, typical_angle
from nrmf_jax.prior.motion_field import Energy, Judge
from nrmf_jax.prior.official import OfficialConfig, OfficialField
from nrmf_jax.sharding import varying_like

ORDERS = ("pose", "velocity", "acceleration")
QUANTILES = 201
Rule = Literal["guarded", "rdfgrad", "euclidean", "unit-gradient"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PriorConfig:
    """Everything about a prior that is not an array.

    Attributes:
      fps: The frame rate of the motion it was trained on.
      fields: The architectures of the pose, velocity and acceleration fields, or of the pose field alone.
      initialiser_width: Channels of the initialiser; 0 for none. Only human priors have one.
      denoiser_width: Channels of the initialiser's denoiser, which draws alternatives; 0 for none.
      dynamics_width: Width of the networks that propose samples; 0 for none.
      motion_width: Channels of the field over whole motion; 0 for none.
      metric: What the fields' values measure.
      projection: How it projects: by our rule, NRDF's, Pose-NDF's, or that of Pose-NDF's branch `version2`.
      step_size: That rule's usual factor on a step.
      calibrated: False until its percentiles and tolerances have been measured, as after an import.
    """

    fps: float = 30.0
    fields: tuple[FieldConfig | OfficialConfig, ...] = (FieldConfig(),) * 3
    initialiser_width: int = 0
    denoiser_width: int = 0
    dynamics_width: int = 0
    motion_width: int = 0
    metric: Metric = "l2"
    projection: Rule = "guarded"
    step_size: float = 1.0
    calibrated: bool = True


class State(NamedTuple):
    """One instant of motion without its root: a pose, and body-frame rates in rad/s and rad/s^2."""

    pose: Float[Array, "*batch joints 4"]
    velocity: Float[Array, "*batch joints 3"]
    acceleration: Float[Array, "*batch joints 3"]


def states(pose: Float[ArrayLike, "*batch frames joints 4"], fps: Float[ArrayLike, ""]) -> State:
    """The state at each frame of a sequence of poses, such that `integrate` with `steps=0` gives the poses back.

    The rates are those of `geometry.velocity` and `geometry.acceleration`. The first frame is the exception: it has
    the second's velocity, and so no acceleration.
    """
    acceleration = geometry.acceleration(pose, fps)
    first = np.arange(acceleration.shape[-3]).reshape(*[1] * (acceleration.ndim - 3), -1, 1, 1) == 0
    return State(jnp.asarray(pose), geometry.velocity(pose, fps), jnp.where(first, 0, acceleration))


class Statistics(NamedTuple):
    """What was measured on the data rather than learned."""

    mean_pose: Float[Array, "joints 4"]
    spreads: Float[Array, "2 joints"]  # per-axis RMS of each joint's velocity and acceleration
    quantiles: Float[Array, "fields quantiles"]  # of each field on validation motion, evenly from 0 to 1
    tolerances: Float[Array, " fields"]  # where projection stops


class MotionPrior(NamedTuple):
    """The field over whole motion, with its distances on validation motion."""

    energy: Energy
    judge: Judge
    quantiles: Float[Array, " quantiles"]
    tolerance: Float[Array, ""]


class FrozenParam(nnx.Variable):
    """A weight that NNX's optimisers and gradients pass over, since they look for `nnx.Param`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Prior:
    """A trained prior of pose and motion. A pytree, so pass it into jitted functions as an argument.

    Attributes:
      skeleton: The joints it knows, root first, with typical proportions.
      config: Of its settings, only the frame rate `config.fps` is public.
    """

    config: PriorConfig = dataclasses.field(metadata={"static": True})
    skeleton: Skeleton
    statistics: Statistics
    fields: tuple[Field | OfficialField, ...]
    heads: Heads | None  # None with a pose field alone
    initialiser: Initialiser | None
    dynamics: Dynamics | None = None
    motion: MotionPrior | None = None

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
        self.check_field(len(rates))
        field = self.fields[len(rates)]
        return field(pose if isinstance(field, OfficialField) else self.features(pose, *rates))

    def l2_distance(self, distance: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """A field's value as the L2 norm over joints that it roughly amounts to, whatever the prior's metric."""
        if self.config.metric == "l2":
            return distance
        parents = self.skeleton.parents
        return (len(parents) - 1) ** 0.5 * typical_angle(self.config.metric, distance, parents)

    def displacement(
        self, pose: Float[Array, "*batch joints 4"], *rates: Array
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch joints 3"]]:
        """The field f of the last argument, and the gradient of f^2/2 with respect to it, in the field's units.

        On an exact field that gradient is the displacement from the nearest plausible value. In other metrics
        than L2 it is that of the `l2_distance`.
        """
        *conditions, value = varying_like((pose, *rates), self)
        distance, pull_back = jax.vjp(lambda value: self.distance(*conditions, value), value)
        length, chain = jax.vjp(self.l2_distance, distance)
        (gradient,) = pull_back(*chain(length))
        if rates:
            return distance, gradient * jnp.broadcast_to(self.unit(len(rates)), gradient.shape)
        return distance, geometry.riemannian_gradient(pose, gradient)

    def displace(self, order: int, value: Array, displacement: Float[Array, "*batch joints 3"]) -> Array:
        """Move a pose (order 0) or a rate by a displacement in its field's units."""
        if order:
            return value + displacement * jnp.broadcast_to(self.unit(order), displacement.shape)
        return geometry.retract(value, displacement)

    def infer_root(self, pose: Float[Array, "*batch joints 4"], velocity: Array) -> RootMotion:
        """What the heads make of a pose and its velocity."""
        self.check_field(1)
        assert self.heads is not None
        return self.heads(self.features(pose, velocity))

    def motion_prior(self) -> MotionPrior:
        """The field over whole motion. Raises `InputError` if it has none."""
        if self.motion is None:
            raise InputError(
                "this prior has no motion field; use the shipped prior, or add one by fine-tuning it "
                "with 3000 motion steps and 0 steps for the other parts"
            )
        return self.motion

    def check_field(self, order: int) -> None:
        """Raise `InputError` unless it has the field of this order."""
        if order >= len(self.fields):
            raise InputError(
                f"this prior knows only poses, and this needs a field of {ORDERS[order]}; "
                "use the shipped prior, or one trained with the recipe default or nrmf-paper"
            )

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


nnx.register_data_type(Prior)  # not as a decorator, since Flax 0.12.1 returns None


def with_trainable(prior: Prior, trainable: bool) -> Prior:
    """The same prior, its networks' weights held as `nnx.Param` or as `FrozenParam`."""

    def is_variable(node: object) -> bool:
        return isinstance(node, nnx.Variable)

    kind = nnx.Param if trainable else FrozenParam
    return jax.tree.map(lambda x: kind(*jax.tree.leaves(x)) if is_variable(x) else x, prior, is_leaf=is_variable)


def init_prior(config: PriorConfig, skeleton: Skeleton, *, seed: int = 0) -> Prior:
    """An untrained prior."""
    return _build_prior(config, skeleton, nnx.Rngs(seed))


def prior_shapes(config: PriorConfig, skeleton: Skeleton) -> Prior:
    """A prior that holds the shapes of its arrays. One key serves every layer, since splitting it is slow to trace."""

    def build() -> Prior:
        key = jax.random.key(0)
        return _build_prior(config, skeleton, cast(nnx.Rngs, SimpleNamespace(params=lambda: key)))

    return jax.eval_shape(build)


def _build_prior(config: PriorConfig, skeleton: Skeleton, rngs: nnx.Rngs) -> Prior:
    joints = len(skeleton.names) - 1
    count, touching = len(config.fields), len(contacts.JOINTS) if human.is_human(skeleton) else 0
    quantiles = jnp.tile(jnp.linspace(0, 1, QUANTILES), (count, 1))

    def field(order: int, kind: FieldConfig | OfficialConfig) -> Field | OfficialField:
        if isinstance(kind, OfficialConfig):
            return OfficialField(kind, rngs=rngs)
        return Field(kind, skeleton.parents, order, rngs=rngs)

    prior = Prior(
        config,
        skeleton,
        Statistics(geometry.identity((joints,)), jnp.ones((2, joints)), quantiles, jnp.zeros(count)),
        tuple(field(order, kind) for order, kind in enumerate(config.fields)),
        Heads(joints, touching, rngs=rngs) if count > 1 else None,
        Initialiser(config.initialiser_width, config.denoiser_width, rngs=rngs) if config.initialiser_width else None,
        init_dynamics(joints + 1, config.dynamics_width, rngs=rngs) if config.dynamics_width else None,
        init_motion_prior(joints + 1, config.motion_width, rngs=rngs) if config.motion_width else None,
    )
    return with_trainable(prior, False)


def init_motion_prior(joints: int, width: int, *, rngs: nnx.Rngs) -> MotionPrior:
    """An untrained field over whole motion, for a skeleton of `joints` joints, the root included."""
    networks = Energy(joints, width, rngs=rngs), Judge(joints, -(-2 * width // 3), rngs=rngs)
    return MotionPrior(*networks, jnp.linspace(0, 1, QUANTILES), jnp.zeros(()))
