"""Running a Euclidean transform in the tangent space."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxlie import SO3

from nrmf_jax import geometry


def map_mixed(on_rotation: Callable, on_vector: Callable, params: Any, *rest: Any) -> Any:
    """`jax.tree.map` with one function for the `SO3` nodes of `params` and another for its other leaves."""

    def apply(param: Any, *others: Any) -> Any:
        return (on_rotation if isinstance(param, SO3) else on_vector)(param, *others)

    return jax.tree.map(apply, params, *rest, is_leaf=lambda node: isinstance(node, SO3))


def on_manifold(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Apply any transform to Riemannian gradients, and follow its step along geodesics.

    `inner` sees each `SO3` of shape (..., 4) as a body-frame tangent of shape (..., 3), at zero. Keeping its state in
    the body frame is the vector transport. The update returned is `q * exp(step) - q`.

    Example:
      >>> import jax, jaxlie, optax
      >>> optimiser = on_manifold(optax.sgd(0.1))
      >>> params = jaxlie.SO3.from_x_radians(1.0)
      >>> gradient = jax.grad(lambda r: 0.5 * (r.log() ** 2).sum())(params)
      >>> updates, _ = optimiser.update(gradient, optimiser.init(params), params)
      >>> round(float(optax.apply_updates(params, updates).log()[0]), 4)
      0.9
    """
    extended = optax.with_extra_args_support(inner)

    def origin(params: Any) -> Any:
        return map_mixed(lambda rotation: jnp.zeros_like(rotation.wxyz[..., 1:]), lambda vector: vector, params)

    def update(updates: Any, state: optax.OptState, params: Any = None, **extra: Any) -> tuple[Any, optax.OptState]:
        if params is None:
            raise ValueError("a step on a manifold depends on the point: pass `params` to `update`")
        tangents = map_mixed(lambda q, g: geometry.riemannian_gradient(q.wxyz, g.wxyz), lambda _, g: g, params, updates)
        steps, state = extended.update(tangents, state, origin(params), **extra)
        return map_mixed(lambda q, s: SO3(geometry.retract(q.wxyz, s) - q.wxyz), lambda _, s: s, params, steps), state

    return optax.GradientTransformationExtraArgs(lambda params: extended.init(origin(params)), update)
