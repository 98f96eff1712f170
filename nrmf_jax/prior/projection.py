"""Scores, and projection onto the plausible set."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.errors import InputError
from nrmf_jax.prior.model import ORDERS, Prior, State

STEPS = 4
_LONGEST_STEP = (1.0, 5.0, 5.0)  # root mean square over joints, in each field's units


class PoseProjection(NamedTuple):
    """The result of `project_pose`."""

    pose: Float[Array, "*batch joints 4"]
    distance: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


class StateProjection(NamedTuple):
    """The result of `project_state`. The last axis of the statistics is pose, velocity, acceleration."""

    state: State
    distance: Float[Array, "*batch 3"]
    steps: Int[Array, "*batch 3"]
    converged: Bool[Array, "*batch 3"]


@jax.jit
def pose_distance(prior: Prior, pose: Float[ArrayLike, "*batch joints 4"]) -> Float[Array, "*batch"]:
    """How far poses are from plausible ones, in radians: the L2 norm over joints of the angles.

    Args:
      prior: From `load_prior`.
      pose: Parent-relative `wxyz` quaternions without the root's. Their length and sign do not matter.
    """
    prior.check_pose(pose)
    return prior.distance(geometry.normalize(pose))


@jax.jit
def state_distance(prior: Prior, state: State) -> Float[Array, "*batch 3"]:
    """The three fields: pose, velocity given the pose, and acceleration given both.

    The last two are in units of each joint's usual rate.
    """
    prior.check_pose(*state)
    state = state._replace(pose=geometry.normalize(state.pose))
    return jnp.stack([prior.distance(*state[: order + 1]) for order in range(3)], -1)


def percentile(prior: Prior, distance: Float[ArrayLike, "*batch"], *, field: str = "pose") -> Float[Array, "*batch"]:
    """The percentage of real, held-out motion that lies closer than `distance` in one of the fields.

    Args:
      prior: From `load_prior`.
      distance: From `pose_distance`, or one column of `state_distance`.
      field: "pose", "velocity" or "acceleration".
    """
    if field not in ORDERS:
        raise InputError(f"no field {field!r}; choose from {', '.join(ORDERS)}")
    quantiles = prior.statistics.quantiles[ORDERS.index(field)]
    return jnp.interp(jnp.asarray(distance), quantiles, jnp.linspace(0, 100, len(quantiles)))


@functools.partial(jax.jit, static_argnames="steps")
def project_pose(
    prior: Prior, pose: Float[ArrayLike, "*batch joints 4"], *, steps: int = STEPS, tolerance: float | None = None
) -> PoseProjection:
    """Move poses to nearby plausible ones: `q <- q * exp(-f grad f)`, until f is within the tolerance.

    A pose that is plausible already comes back as it is, and none comes back farther away than it was.

    Args:
      prior: From `load_prior`.
      pose: Parent-relative `wxyz` quaternions without the root's.
      steps: The most steps to try.
      tolerance: The distance at which to stop. By default the prior's own, calibrated on real motion.

    Returns:
      The `pose`, its `distance`, the `steps` taken, and whether it `converged` to within the tolerance.
    """
    prior.check_pose(pose)
    return project(prior, geometry.normalize(pose), steps=steps, tolerance=tolerance)


@functools.partial(jax.jit, static_argnames="steps")
def project_state(prior: Prior, state: State, *, steps: int = STEPS) -> StateProjection:
    """RMF-Grad: project the pose, then the velocity given that pose, then the acceleration given both."""
    prior.check_pose(*state)
    results: list[PoseProjection] = []
    for value in (geometry.normalize(state.pose), *state[1:]):
        results.append(project(prior, *(result.pose for result in results), value, steps=steps))
    values, *statistics = zip(*results, strict=True)
    return StateProjection(State(*values), *(jnp.stack(columns, -1) for columns in statistics))


def project(prior: Prior, *inputs: Array, steps: int, tolerance: float | None = None) -> PoseProjection:
    """Project the last of (pose, velocity, acceleration) given those before it. It is returned as `pose`."""
    *conditions, value = map(jnp.asarray, inputs)
    order, batch = len(conditions), value.shape[:-2]
    stop = prior.statistics.tolerances[order] if tolerance is None else tolerance
    longest = _LONGEST_STEP[order] * value.shape[-2] ** 0.5

    @jax.checkpoint
    def try_step(carry: tuple, _: None) -> tuple[tuple, None]:
        best, least, move, taken = carry
        trial = prior.displace(order, best, move)
        distance, gradient = prior.displacement(*conditions, trial)
        better = (least > stop) & ~(distance >= least)  # written so that NaN reaches the distance
        taken += better & (least < jnp.inf)
        best, least = jnp.where(better[..., None, None], trial, best), jnp.where(better, distance, least)
        shrink = longest / jnp.maximum(geometry.safe_norm(gradient, (-2, -1)), longest)
        move = jnp.where(better[..., None, None], -shrink[..., None, None] * gradient, 0.4 * move)
        return (best, least, move, taken), None

    start = (value, jnp.full(batch, jnp.inf, value.dtype), jnp.zeros_like(value[..., :3]), jnp.zeros(batch, jnp.int32))
    best, least, _, taken = jax.lax.scan(try_step, start, length=steps + 1)[0]
    return PoseProjection(best, least, taken, least <= stop)
