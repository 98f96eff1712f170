"""New poses: at random, near a given one, and between two."""

import functools
from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.errors import InputError
from nrmf_jax.prior.inputs import checks
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.projection import PoseProjection, project
from nrmf_jax.sharding import auto_sharded, varying_like

_SCATTER = 0.4  # radians per axis about the mean pose, for a prior that has no dynamics
_LANGEVIN_STEP = 0.5  # as a share of the way to the plausible set
_SWEEPS = 12


@checks("temperature")
@functools.partial(jax.jit, static_argnames=("count", "source", "steps"))
@auto_sharded
def sample_pose(
    prior: Prior,
    key: PRNGKeyArray,
    count: int,
    *,
    source: Literal["learned", "uniform"] = "learned",
    temperature: float = 1.0,
    steps: int = 12,
) -> PoseProjection:
    """Draw poses and project them onto the plausible set.

    Args:
      prior: From `load_prior`.
      key: From `jax.random.key`.
      count: How many.
      source: "learned" draws poses about as often as the training data has them, or around the mean pose if the prior
        has no dynamics. "uniform" draws every joint from all of SO(3), and reaches rarer poses.
      temperature: Scales the variance of the learned source's noise. Below 1, poses are more ordinary.
      steps: The most steps of projection.

    Returns:
      As `project_pose` does, with `pose` of shape (count, joints, 4).
    """
    if source not in ("learned", "uniform"):
        raise InputError(f"no source {source!r}; choose 'learned' or 'uniform'")
    if count < 1:
        raise InputError(f"the count is {count}; ask for at least one pose")
    mean = prior.statistics.mean_pose
    if source == "uniform":
        poses = geometry.random_rotations(key, (count, len(mean)))
    elif prior.dynamics is None:
        poses = geometry.retract(mean, _SCATTER * temperature**0.5 * jax.random.normal(key, (count, len(mean), 3)))
    else:
        first = functools.partial(prior.dynamics.first, mean, temperature=temperature)
        poses = jax.vmap(first)(jax.random.split(key, count)).rotations[:, 1, 1:]
    return project(prior, poses, steps=steps)


@checks("pose", "temperature")
@functools.partial(jax.jit, static_argnames=("steps", "settle"))
@auto_sharded
def vary_pose(
    prior: Prior,
    key: PRNGKeyArray,
    pose: Float[ArrayLike, "*batch joints 4"],
    *,
    temperature: float = 0.002,
    steps: int = 20,
    settle: bool = True,
) -> Float[Array, "*batch joints 4"]:
    """Variations of poses by Riemannian Langevin dynamics, whose stationary density is `exp(-f^2 / 2T)`.

        q <- q * exp(-h f grad f + sqrt(2 h T) noise)

    A pose wanders freely along the plausible set, by about `sqrt(steps * T)` radians per axis, and stays within about
    `sqrt(T)` across it.

    Args:
      prior: From `load_prior`.
      key: From `jax.random.key`.
      pose: Parent-relative `wxyz` quaternions without the root's. Repeat a pose to get several variations.
      temperature: T, in rad^2.
      steps: The length of the chain.
      settle: End with a projection. Without it, the result is the chain's last state.
    """
    prior.check_pose(pose)
    start, keys = geometry.normalize(pose), jax.random.split(key, steps + 1)
    draw = functools.partial(jax.random.normal, shape=(*start.shape[:-1], 3), dtype=start.dtype)

    def wander(pose: Array, pair: tuple[PRNGKeyArray, PRNGKeyArray]) -> tuple[Array, None]:
        # Averaging consecutive noises (Leimkuhler and Matthews) leaves no bias from the step on a quadratic energy.
        kick = jnp.sqrt(2 * _LANGEVIN_STEP * temperature) * (draw(pair[0]) + draw(pair[1])) / 2
        return geometry.retract(pose, kick - _LANGEVIN_STEP * prior.displacement(pose)[1]), None

    varied = jax.lax.scan(wander, varying_like(start, prior, key, temperature), (keys[:-1], keys[1:]))[0]
    return project(prior, varied, steps=4).pose if settle else varied


@checks("start", "end")
@functools.partial(jax.jit, static_argnames="count")
@auto_sharded
def interpolate_pose(
    prior: Prior, start: Float[ArrayLike, "joints 4"], end: Float[ArrayLike, "joints 4"], count: int
) -> Float[Array, "count joints 4"]:
    """`count` evenly spaced poses on a short path from `start` to `end`, both included, that stays plausible.

    The shortest arc is pulled towards the plausible set wherever it is farther off than its ends and the prior's
    tolerance, then smoothed and respaced, several times over. Use `jax.vmap` for many pairs.
    """
    prior.check_pose(start)
    if jnp.ndim(start) != 2 or jnp.shape(start) != jnp.shape(end):
        raise InputError(f"the ends have shapes {jnp.shape(start)} and {jnp.shape(end)}; give one pose for each")
    if count < 2:
        raise InputError(f"a path of {count} poses cannot include both ends; ask for at least 2")
    ends, even = geometry.normalize(jnp.stack([start, end])), jnp.linspace(0, 1, count)
    allowed = jnp.maximum(jnp.interp(even, jnp.arange(2.0), prior.distance(ends)), prior.statistics.tolerances[0])

    def sweep(path: Array, _: None) -> tuple[Array, None]:
        inner = geometry.slerp(path[1:-1], geometry.slerp(path[:-2], path[2:], 0.5), 0.5)
        distance, away = prior.displacement(inner)
        excess = jnp.maximum(1 - allowed[1:-1] / (distance + 1e-9), 0)
        path = path.at[1:-1].set(geometry.retract(inner, -excess[:, None, None] * away))
        travelled = jnp.cumsum(jnp.pad(geometry.distance(path[:-1], path[1:]) + 1e-6, (1, 0)))
        times = jnp.interp(even * travelled[-1], travelled, jnp.arange(count, dtype=float))
        return path.at[1:-1].set(geometry.resample(path, times[1:-1])), None

    arc = geometry.slerp(ends[0], ends[1], even[:, None]).at[0].set(ends[0]).at[-1].set(ends[1])
    return jax.lax.scan(sweep, varying_like(arc, prior), length=_SWEEPS)[0]
