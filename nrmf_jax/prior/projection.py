"""Scores, and projection onto the plausible set."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.errors import InputError
from nrmf_jax.optim.repeat import repeat
from nrmf_jax.prior.inputs import checks
from nrmf_jax.prior.measures import typical_angle
from nrmf_jax.prior.model import ORDERS, Prior, State
from nrmf_jax.prior.precision import in_bfloat16, widen
from nrmf_jax.sharding import auto_sharded, varying_like

STEPS = {"guarded": 4, "rdfgrad": 50, "euclidean": 50, "unit-gradient": 50}
_BLOCK = 512
_LONGEST_STEP = (1.0, 5.0, 5.0)  # root mean square over joints, in each field's units


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PoseProjection:
    """The result of `project_pose`."""

    pose: Float[Array, "*batch joints 4"]
    distance: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StateProjection:
    """The result of `project_state`. The last axis of the statistics is pose, velocity, acceleration."""

    state: State
    distance: Float[Array, "*batch 3"]
    steps: Int[Array, "*batch 3"]
    converged: Bool[Array, "*batch 3"]


class _Descent(NamedTuple):
    conditions: list[Array]
    value: Array
    distance: Array
    reach: Array  # the share of a full step to try next
    taken: Array


@checks("pose")
@jax.jit
@auto_sharded
def pose_distance(prior: Prior, pose: Float[ArrayLike, "*batch joints 4"]) -> Float[Array, "*batch"]:
    """How far poses are from plausible ones, in radians: the L2 norm over joints of the angles.

    A prior of another recipe, or an imported one, answers in its own metric.

    Args:
      prior: From `load_prior`.
      pose: Parent-relative `wxyz` quaternions without the root's. Their length and sign do not matter.
    """
    prior.check_pose(pose)
    return prior.distance(geometry.normalize(pose))


@checks("state")
@jax.jit
@auto_sharded
def state_distance(prior: Prior, state: State) -> Float[Array, "*batch 3"]:
    """The three fields: pose, velocity given the pose, and acceleration given both.

    The last two are in units of each joint's usual rate.
    """
    prior.check_pose(*state)
    inputs = widen(geometry.normalize(state.pose), *state[1:])
    return jnp.stack([prior.distance(*inputs[: order + 1]) for order in range(3)], -1)


def percentile(prior: Prior, distance: Float[ArrayLike, "*batch"], *, field: str = "pose") -> Float[Array, "*batch"]:
    """The percentage of real, held-out motion that lies closer than `distance` in one of the fields.

    Args:
      prior: From `load_prior`.
      distance: From `pose_distance` or `motion_distance`, or one column of `state_distance`.
      field: "pose", "velocity", "acceleration" or "motion".
    """
    quantiles = prior.motion_prior().quantiles if field == "motion" else _quantiles(prior, field)
    return _percentile(quantiles, jnp.asarray(distance))


@jax.jit
@auto_sharded
def _percentile(quantiles: Float[Array, " quantiles"], distance: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    return jnp.interp(distance, quantiles, jnp.linspace(0, 100, len(quantiles)))


def _quantiles(prior: Prior, field: str) -> Float[Array, " quantiles"]:
    if field not in ORDERS:
        raise InputError(f"no field {field!r}; choose from {', '.join(ORDERS)}, motion")
    prior.check_field(ORDERS.index(field))
    if not prior.config.calibrated:
        raise InputError(
            "this imported prior has no percentiles; measure them by fine-tuning it with 0 steps for every part"
        )
    return prior.statistics.quantiles[ORDERS.index(field)]


@checks("pose", "step_size")
@functools.partial(jax.jit, static_argnames=("steps", "bfloat16"))
@auto_sharded
def project_pose(
    prior: Prior,
    pose: Float[ArrayLike, "*batch joints 4"],
    *,
    steps: int | None = None,
    tolerance: float | None = None,
    step_size: float | None = None,
    bfloat16: bool = False,
) -> PoseProjection:
    """Move poses to nearby plausible ones: `q <- q * exp(-f grad f)`, until f is within the tolerance.

    A pose that is plausible already comes back as it is, and none comes back farther away than it was.
    A prior of another recipe, or an imported one, takes its paper's steps instead, which may overshoot.

    Args:
      prior: From `load_prior`.
      pose: Parent-relative `wxyz` quaternions without the root's.
      steps: The most steps to try: by default 4, or 50 of the papers' kinds.
      tolerance: The distance at which to stop. By default the prior's own, calibrated on real motion.
      step_size: A factor on each step. By default the prior's own.
      bfloat16: Round the network's matmuls, which is faster for large batches where the hardware has it.
        Derivatives are then reverse-mode only.

    Returns:
      The `pose`, its `distance`, the `steps` taken, and whether it `converged` to within the tolerance.

    Example:
      >>> import jax, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> wild = nrmf_jax.geometry.random_rotations(jax.random.key(0), (21,))
      >>> bool(nrmf_jax.project_pose(prior, wild).distance < nrmf_jax.pose_distance(prior, wild) / 2)
      True
    """
    prior.check_pose(pose)
    prior = in_bfloat16(prior) if bfloat16 else prior
    return project(prior, geometry.normalize(pose), steps=steps, tolerance=tolerance, step_size=step_size)


@checks("state")
@functools.partial(jax.jit, static_argnames="steps")
@auto_sharded
def project_state(prior: Prior, state: State, *, steps: int | None = None) -> StateProjection:
    """RMF-Grad: project the pose, then the velocity given that pose, then the acceleration given both."""
    prior.check_pose(*state)
    results: list[PoseProjection] = []
    for value in widen(geometry.normalize(state.pose), *state[1:]):
        results.append(project(prior, *(result.pose for result in results), value, steps=steps))
    values, *statistics = zip(*map(jax.tree.leaves, results), strict=True)
    return StateProjection(State(*values), *(jnp.stack(columns, -1) for columns in statistics))


def project(
    prior: Prior, *inputs: Array, steps: int | None, tolerance: float | None = None, step_size: float | None = None
) -> PoseProjection:
    """Project the last of (pose, velocity, acceleration) given those before it. It is returned as `pose`."""
    prior.check_field(len(inputs) - 1)
    batch, guarded = jnp.shape(inputs[0])[:-2], prior.config.projection == "guarded"
    *conditions, value = (jnp.reshape(x, (math.prod(batch), *jnp.shape(x)[-2:])) for x in inputs)
    count = value.shape[0]
    steps = STEPS[prior.config.projection] if steps is None else steps
    if steps < 0:
        raise InputError(f"`steps` is {steps}; give 0 or more")
    stop = prior.statistics.tolerances[len(conditions)] if tolerance is None else tolerance

    def step(now: _Descent) -> _Descent:
        return (_guarded_step if guarded else _plain_step)(prior, now, stop)

    def descend(now: _Descent, times: int) -> _Descent:
        return repeat(step, now, times=times, while_=lambda now: jnp.any(now.distance > stop))

    unknown = jnp.full(count, jnp.inf, value.dtype) if steps else prior.distance(*conditions, value)
    reach = jnp.full_like(unknown, prior.config.step_size if step_size is None else step_size)
    now = varying_like(_Descent(conditions, value, unknown, reach, jnp.zeros(count, jnp.int32)), prior, stop)
    # Sorting a batch into blocks needs its size, and would move rows between the devices of a mesh.
    mesh = jax.sharding.get_abstract_mesh()
    spread = any(mesh.shape[axis] > 1 for axis in mesh.auto_axes)
    if jax.export.is_symbolic_dim(count) or spread or count < 2 * _BLOCK or steps < 2:
        now = descend(now, steps)
    else:
        # Most need one step. The others are gathered into the first blocks, and the remaining blocks cost nothing.
        now = _in_blocks(jax.checkpoint(step), now, jnp.arange(count))
        now = _in_blocks(functools.partial(descend, times=steps - 1), now, jnp.argsort(~(now.distance > stop)))
    distance = now.distance if guarded else prior.distance(*conditions, now.value)
    result = PoseProjection(now.value, distance, now.taken, distance <= stop)
    return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), result)


def _guarded_step(prior: Prior, now: _Descent, stop: ArrayLike) -> _Descent:
    """Down the gradient of f^2/2, never too far. A step that gains nothing is refused, and the next is shorter."""
    order = len(now.conditions)
    longest = _LONGEST_STEP[order] * now.value.shape[-2] ** 0.5
    distance, gradient = prior.displacement(*now.conditions, now.value)
    length = now.reach * longest / jnp.maximum(geometry.safe_norm(gradient, (1, 2)), longest)
    trial = prior.displace(order, now.value, -length[:, None, None] * gradient)
    reached = prior.distance(*now.conditions, trial)
    better = (distance > stop) & (reached < distance)
    return now._replace(
        value=jnp.where(better[:, None, None], trial, now.value),
        distance=jnp.where(better, reached, distance),
        reach=jnp.where(better, now.reach, 0.4 * now.reach),
        taken=now.taken + better,
    )


def _plain_step(prior: Prior, now: _Descent, stop: ArrayLike) -> _Descent:
    """Pose-NDF's `q - a f grad f`, the same along the unit gradient, or RDFGrad, which turns every joint by `a f`."""
    order = len(now.conditions)
    distance, pull_back = jax.vjp(lambda value: prior.distance(*now.conditions, value), now.value)
    (gradient,) = pull_back(jnp.ones_like(distance))
    if prior.config.projection == "unit-gradient":
        gradient = geometry.normalize(gradient.reshape(-1, math.prod(gradient.shape[1:]))).reshape(gradient.shape)
    if prior.config.projection in ("euclidean", "unit-gradient"):
        moved = geometry.normalize(now.value - (now.reach * distance)[:, None, None] * gradient)
    else:
        direction = geometry.normalize(gradient if order else geometry.riemannian_gradient(now.value, gradient))
        length = now.reach * typical_angle(prior.config.metric, distance, prior.skeleton.parents)
        moved = prior.displace(order, now.value, -length[:, None, None] * direction)
    going = distance > stop
    return now._replace(
        value=jnp.where(going[:, None, None], moved, now.value),
        distance=jnp.where(going, jnp.inf, distance),  # unknown until the next step
        taken=now.taken + going,
    )


def _in_blocks(function: Callable[[_Descent], _Descent], now: _Descent, order: Int[Array, " count"]) -> _Descent:
    """Apply a function to blocks of rows, taken in this order. A block's activations stay in the cache."""
    count = len(order)
    blocks = -(-count // _BLOCK)
    rows = jnp.pad(order, (0, -count % blocks), mode="edge").reshape(blocks, -1)
    done = jax.lax.map(lambda rows: function(jax.tree.map(lambda x: x[rows], now)), rows)
    places = jnp.zeros_like(order).at[order].set(jnp.arange(count, dtype=order.dtype))
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[places], done)
