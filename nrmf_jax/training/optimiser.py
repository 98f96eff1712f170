"""The optimiser of network weights: Muon for hidden layers, Adam for the rest."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from nrmf_jax.prior.precision import matmul, transpose


def make_optimiser(rate: float, steps: int, *, bfloat16: bool = False) -> optax.GradientTransformation:
    """A short warm-up to `rate`, then a linear decay to zero."""
    warm = max(1, min(100, steps // 10))
    ramps = [optax.linear_schedule(rate / warm, rate, warm), optax.linear_schedule(rate, 0, max(1, steps - warm))]
    muon = optax.chain(
        optax.trace(0.92, nesterov=True),
        optax.stateless_with_tree_map(lambda update, _: _orthogonalise(update, bfloat16)),
        optax.add_decayed_weights(0.05),
    )
    return optax.chain(
        optax.clip_by_global_norm(2.0),
        optax.partition({"muon": muon, "adam": optax.chain(optax.scale_by_adam(b2=0.98), optax.scale(0.5))}, _labels),
        optax.scale_by_learning_rate(optax.join_schedules(ramps, [warm])),
    )


def _labels(parameters: Any) -> Any:
    def label(path: tuple, leaf: Array) -> str:
        hidden = leaf.ndim == 2 and min(leaf.shape) >= 64 and ".out." not in jax.tree_util.keystr(path)
        return "muon" if hidden else "adam"

    return jax.tree.map_with_path(label, parameters)


def _orthogonalise(matrix: Float[Array, "rows columns"], bfloat16: bool) -> Float[Array, "rows columns"]:
    """Push the singular values towards one value, at which entries are about as large as Adam's.

    `optax.contrib.muon` iterates five times in float32, which on a CPU costs as much as the gradient itself.
    """
    dot, tall = matmul if bfloat16 else jnp.matmul, matrix.shape[0] > matrix.shape[1]
    x = matrix / (jnp.linalg.norm(matrix) + 1e-12)
    for step in range(3):
        gram = dot(transpose(x), x) if tall else dot(x, transpose(x))
        if step == 0:  # a tighter bound on the largest singular value saves an iteration
            bound = jnp.linalg.norm(gram) + 1e-12
            x, gram = x / jnp.sqrt(bound), gram / bound
        polynomial = 2.0315 * dot(gram, gram) - 4.775 * gram
        x = 3.4445 * x + (dot(x, polynomial) if tall else dot(polynomial, x))
    return x * 0.2 * max(matrix.shape) ** 0.5
