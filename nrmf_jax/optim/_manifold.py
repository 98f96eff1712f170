"""Running a Euclidean transform in the tangent space."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxlie import SO3
from jaxtyping import Array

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

    `optax.lbfgs` and the line searches work as they do on vectors: `grad` and `value_fn` are those of the parameters,
    and `optax.value_and_grad_from_state` can reuse the last gradient.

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

    def update(updates: Any, state: optax.OptState, params: Any = None, **extra: Any) -> tuple[Any, optax.OptState]:
        if params is None:
            raise ValueError("a step on a manifold depends on the point: pass `params` to `update`")
        if "grad" in extra:
            extra["grad"] = _to_tangents(params, extra["grad"])
        if (value_fn := extra.get("value_fn")) is not None:
            extra["value_fn"] = functools.wraps(value_fn)(lambda at, **more: value_fn(follow(params, at), **more))
        state = _with_gradient(state, functools.partial(_to_tangents, params))
        steps, state = extended.update(_to_tangents(params, updates), state, origin(params), **extra)
        state = _map_states(optax.ScaleByLBFGSState, functools.partial(_recentre, params, steps), state)
        state = _with_gradient(
            state, lambda tangents: map_mixed(_to_gradient, lambda _, s, g: g, params, steps, tangents)
        )
        return map_mixed(lambda q, s: SO3(geometry.retract(q.wxyz, s) - q.wxyz), lambda _, s: s, params, steps), state

    def init(params: Any) -> optax.OptState:
        return _with_gradient(extended.init(origin(params)), lambda _: optax.tree.zeros_like(params))

    return optax.GradientTransformationExtraArgs(init, update)


def _to_tangents(params: Any, gradient: Any) -> Any:
    """A gradient with respect to the parameters, as one with respect to the coordinates of `follow`."""
    return map_mixed(lambda q, g: geometry.riemannian_gradient(q.wxyz, g.wxyz), lambda _, g: g, params, gradient)


def _to_gradient(rotation: SO3, step: Array, tangent: Array) -> SO3:
    """A gradient with respect to the step, as one with respect to the quaternion that the step leads to."""
    reached = geometry.retract(rotation.wxyz, step)
    return SO3(*jax.vjp(functools.partial(geometry.relative, rotation.wxyz), reached)[1](tangent))


def follow(params: Any, at: Any) -> Any:
    """The parameters at these coordinates: for a rotation a tangent at `params`, and for a vector itself."""
    return map_mixed(lambda q, tangent: SO3(geometry.retract(q.wxyz, tangent)), lambda _, vector: vector, params, at)


def origin(params: Any) -> Any:
    """The coordinates of `follow` at which it gives the parameters themselves."""
    return map_mixed(lambda rotation: jnp.zeros_like(rotation.wxyz[..., 1:]), lambda vector: vector, params)


def coordinates(params: Any, other: Any) -> Any:
    """The inverse of `follow`."""
    return map_mixed(lambda q, to: geometry.relative(q.wxyz, to.wxyz), lambda _, vector: vector, params, other)


def _recentre(params: Any, steps: Any, state: optax.ScaleByLBFGSState) -> optax.ScaleByLBFGSState:
    """L-BFGS remembers where it was. Seen from where it goes, which is zero again, that is one step back."""
    return state._replace(
        params=map_mixed(lambda _, step, was: -step, lambda _, step, was: was, params, steps, state.params)
    )


def _with_gradient(state: optax.OptState, change: Callable[[Any], Any]) -> optax.OptState:
    """Change the gradient that a line search keeps."""
    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    return _map_states(kinds, lambda s: s if s.grad is None else s._replace(grad=change(s.grad)), state)


def _map_states(kinds: type | tuple[type, ...], change: Callable[[Any], Any], state: optax.OptState) -> optax.OptState:
    return jax.tree.map(
        lambda s: change(s) if isinstance(s, kinds) else s, state, is_leaf=lambda s: isinstance(s, kinds)
    )
