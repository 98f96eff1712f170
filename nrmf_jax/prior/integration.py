"""The RMF-Integrator."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.errors import InputError
from nrmf_jax.prior.inputs import checks
from nrmf_jax.prior.model import Prior, State
from nrmf_jax.prior.precision import widen
from nrmf_jax.prior.projection import project
from nrmf_jax.sharding import auto_sharded, varying_like


@checks("pose", "velocity", "accelerations")
@functools.partial(jax.jit, static_argnames="steps")
@auto_sharded
def integrate(
    prior: Prior,
    pose: Float[ArrayLike, "*batch joints 4"],
    velocity: Float[ArrayLike, "*batch joints 3"],
    accelerations: Float[ArrayLike, "*batch frames joints 3"],
    *,
    fps: float | None = None,
    steps: int = 2,
) -> State:
    """Roll motion out by semi-implicit Euler steps, projecting as it goes.

        a[t] = project(a[t] | q[t], v[t])
        v[t + 1] = project(v[t] + a[t] / fps | q[t])
        q[t + 1] = project(q[t] * exp(v[t + 1] / fps))

    Args:
      prior: From `load_prior`.
      pose: The first frame's.
      velocity: The first frame's, in rad/s.
      accelerations: One per frame, in rad/s^2; they may be noisy.
      fps: By default the prior's.
      steps: The most steps of each projection. With 0 this is the plain inverse of `states`.

    Returns:
      The state at each frame, the first included, with frames on axis -3.
    """
    prior.check_pose(pose, velocity)
    shape = jnp.shape(accelerations)
    if len(shape) < 3 or shape[:-3] + shape[-2:] != jnp.shape(velocity):
        raise InputError(f"accelerations have shape {shape}; they need the velocity's, with frames on axis -3")
    pose, velocity, accelerations = widen(pose, velocity, accelerations)
    rate = jnp.asarray(prior.config.fps if fps is None else fps, pose.dtype)

    def plausible(*inputs: Array) -> Array:
        return project(prior, *inputs, steps=steps).pose if steps else inputs[-1]

    @jax.checkpoint
    def advance(carry: tuple[Array, Array], acceleration: Array) -> tuple[tuple[Array, Array], State]:
        state = State(*carry, plausible(*carry, acceleration))
        velocity = plausible(state.pose, state.velocity + state.acceleration / rate)
        return (plausible(geometry.retract(state.pose, velocity / rate)), velocity), state

    first = varying_like((geometry.normalize(pose), velocity), accelerations, rate, prior)
    return State(*(jnp.moveaxis(x, 0, -3) for x in jax.lax.scan(advance, first, jnp.moveaxis(accelerations, -3, 0))[1]))
