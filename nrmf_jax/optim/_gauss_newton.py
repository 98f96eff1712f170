"""Gauss-Newton for sequences, in time linear in their length."""

import math
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from nrmf_jax.optim._manifold import on_manifold


class Curvature(NamedTuple):
    """A positive semi-definite matrix over `d` unknowns per frame and `s` that all frames share.

    Unknowns are the tangents of the leaves, flattened in pytree order.

    Attributes:
      bands: `bands[t, k]` couples frame t (rows) with frame t + k (columns), and is zero past the last frame.
      border: Couples each frame with the shared unknowns.
      corner: Couples the shared unknowns.
    """

    bands: Float[Array, "frames bands d d"]
    border: Float[Array, "frames d s"]
    corner: Float[Array, "s s"]


def gauss_newton(learning_rate: optax.ScalarOrSchedule = 1.0) -> optax.GradientTransformationExtraArgs:
    """The step `-(H + damping * diag(H))^-1 grad f`, by a block-banded Cholesky factorisation over time.

    Parameters are a pair of pytrees, `(per_frame, shared)`; each leaf of the first has a leading axis of frames.
    `update` takes `curvature`, a `Curvature`, and optionally `damping`. A matrix that is not positive definite gives
    NaN: raise the damping.
    """

    def update(
        updates: Any, state: optax.OptState, params: Any = None, *, curvature: Curvature, damping: Any = 0.0, **_: Any
    ) -> tuple[Any, optax.OptState]:
        leaves = jax.tree.leaves(updates[0])
        shared, unravel = ravel_pytree(updates[1])
        rows = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1)
        rows, shared = solve_banded(curvature, rows, shared, damping)
        parts = jnp.split(rows, np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])[:-1], 1)
        per_frame = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(updates), jax.tree.leaves((per_frame, unravel(shared)))), state

    scale = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    return on_manifold(optax.chain(scale, optax.scale_by_learning_rate(learning_rate)))


@jax.default_matmul_precision("highest")
def solve_banded(
    matrix: Curvature, rows: Float[Array, "frames d"], shared: Float[Array, " s"], damping: Any = 0.0
) -> tuple[Float[Array, "frames d"], Float[Array, " s"]]:
    """Solve the damped system for a right-hand side given in its two parts."""
    (frames, d), bands, s = rows.shape, matrix.bands.shape[1], len(shared)
    chex.assert_shape(list(matrix), [(frames, bands, d, d), (frames, d, s), (s, s)])
    ahead = (bands - 1) * d

    def eliminate(owed: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # `owed` is what earlier frames take from the rows of the coming ones. Its columns are those frames' unknowns,
        # the shared unknowns and the right-hand side.
        blocks, border, row = frame
        diagonal = blocks[0] + damping * blocks[0] * jnp.eye(d, dtype=blocks.dtype)
        owed = jnp.concatenate([owed[:, :ahead], jnp.zeros((ahead, d), owed.dtype), owed[:, ahead:]], 1)
        owed = jnp.pad(owed, ((0, d), (0, 0)))
        own = jnp.concatenate([diagonal, *blocks[1:], border, row[:, None]], 1) - owed[:d]
        factor = jax.lax.linalg.cholesky(own[:, :d], symmetrize_input=False)
        solved = solve_triangular(factor, own[:, d:], lower=True)
        return owed[d:, d:] + solved[:, :ahead].T @ solved, (factor, solved)

    def substitute(known: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        factor, coupling, row = frame
        unknown = solve_triangular(factor, row - coupling @ known, lower=True, trans=1)
        return jnp.concatenate([unknown, known])[:ahead], unknown

    nothing = jnp.zeros((ahead, ahead + s + 1), rows.dtype)
    factors, solved = jax.lax.scan(eliminate, nothing, (matrix.bands, matrix.border, rows))[1]
    coupling, border, rows = solved[..., :ahead], solved[..., ahead:-1], solved[..., -1]
    if s:
        corner = matrix.corner + damping * jnp.diag(jnp.diag(matrix.corner)) - jnp.einsum("tda,tdb->ab", border, border)
        shared = cho_solve((jnp.linalg.cholesky(corner), True), shared - jnp.einsum("tda,td->a", border, rows))
        rows = rows - border @ shared
    return jax.lax.scan(substitute, jnp.zeros(ahead, rows.dtype), (factors, coupling, rows), reverse=True)[1], shared
