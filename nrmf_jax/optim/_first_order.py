"""Riemannian SGD, Adam and RDFGrad."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from nrmf_jax.optim._manifold import map_mixed, on_manifold


def riemannian_sgd(
    learning_rate: optax.ScalarOrSchedule, *, momentum: float | None = None
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent along geodesics: `q <- q * exp(-learning_rate * grad f)`."""
    return on_manifold(optax.sgd(learning_rate, momentum))


def riemannian_adam(
    learning_rate: optax.ScalarOrSchedule, *, b1: float = 0.9, b2: float = 0.999, eps: float = 1e-8
) -> optax.GradientTransformationExtraArgs:
    """Adam with one second moment per rotation, so that a step does not depend on the choice of axes.

    On vectors it is `optax.adam`.
    """

    def adam(params: Any) -> optax.GradientTransformationExtraArgs:
        def update(updates: Any, state: Any, _: Any = None) -> tuple[Any, optax.OptState]:
            sizes = map_mixed(_shared_size, lambda _, g: g, params, updates)
            count = optax.safe_increment(state.count)
            mu, nu = (
                optax.tree.update_moment(updates, state.mu, b1, 1),
                optax.tree.update_moment(sizes, state.nu, b2, 2),
            )
            unbiased = optax.tree.bias_correction(mu, b1, count), optax.tree.bias_correction(nu, b2, count)
            return jax.tree.map(lambda m, v: m / (jnp.sqrt(v) + eps), *unbiased), optax.ScaleByAdamState(count, mu, nu)

        scale = optax.GradientTransformation(optax.scale_by_adam().init, update)
        return on_manifold(optax.chain(scale, optax.scale_by_learning_rate(learning_rate)))

    return optax.GradientTransformationExtraArgs(
        lambda params: adam(params).init(params),
        lambda updates, state, params=None, **extra: adam(params).update(updates, state, params, **extra),
    )


def _shared_size(_: Any, tangent: Array) -> Array:
    return jnp.broadcast_to(jnp.sqrt(jnp.mean(tangent**2, -1, keepdims=True)), tangent.shape)


def rdfgrad(learning_rate: optax.ScalarOrSchedule = 1.0) -> optax.GradientTransformationExtraArgs:
    """Descent on a distance field: `q <- q * exp(-learning_rate * f * grad f / |grad f|)`.

    `update` takes the distance as `value`. If that has batch axes, they lead every leaf and each problem gets its own
    step. On an exact field in the L2 product metric, one step at a rate of 1 lands on the zero set.
    """

    def update(updates: Any, state: optax.OptState, params: Any = None, *, value: Array, **_: Any) -> tuple[Any, Any]:
        batch = jnp.ndim(value)
        squares = sum(jnp.sum(g**2, tuple(range(batch, g.ndim))) for g in jax.tree.leaves(updates))
        length = value * jax.lax.rsqrt(squares + 1e-20)
        return jax.tree.map(lambda g: g * jnp.expand_dims(length, range(batch, g.ndim)), updates), state

    scale = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    return on_manifold(optax.chain(scale, optax.scale_by_learning_rate(learning_rate)))
