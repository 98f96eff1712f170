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
      bands: `bands[t, k]` couples frame t + k (rows) with frame t (columns), and is zero past the last frame.
      border: Couples the shared unknowns with each frame.
      corner: Couples the shared unknowns.
    """

    bands: Float[Array, "frames bands d d"]
    border: Float[Array, "frames s d"]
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
    chex.assert_shape(list(matrix), [(frames, bands, d, d), (frames, s, d), (s, s)])
    ahead = (bands - 1) * d

    # Blocks are stacked in columns, so that their transposes are already in the layout that LAPACK wants.
    def eliminate(owed: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # `owed` is what earlier frames take from the columns of the coming ones. Its rows are those frames' unknowns,
        # the shared unknowns and the right-hand side.
        blocks, border, row = frame
        owed = jnp.concatenate([owed[:ahead], jnp.zeros((d, ahead), owed.dtype), owed[ahead:]])
        owed = jnp.pad(owed, ((0, 0), (0, d)))
        diagonal = blocks[0] + damping * blocks[0] * jnp.eye(d, dtype=blocks.dtype) - owed[:d, :d]
        below = jnp.concatenate([blocks[1:].reshape(ahead, d), border, row[None]]) - owed[d:, :d]
        factor = jax.lax.linalg.cholesky(diagonal.T, symmetrize_input=False)
        solved = solve_triangular(factor, below.T, lower=True).T
        return owed[d:, d:] + solved @ solved[:ahead].T, (factor.T, solved)

    def substitute(known: Array, frame: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, solved = frame
        unknown = solve_triangular(factor.T, -jnp.concatenate([known, last]) @ solved, lower=True, trans=1)
        return jnp.concatenate([unknown, known])[:ahead], unknown

    nothing = jnp.zeros((ahead + s + 1, ahead), rows.dtype)
    factors, solved = jax.lax.scan(eliminate, nothing, (matrix.bands, matrix.border, rows))[1]
    if s:
        taken = jnp.einsum("tad,tbd->tab", solved[:, ahead:-1], solved[:, ahead:]).sum(0)
        corner = matrix.corner + damping * jnp.diag(jnp.diag(matrix.corner)) - taken[:, :s]
        shared = cho_solve((jnp.linalg.cholesky(corner), True), shared - taken[:, s])
    last = jnp.append(shared, -1)
    return jax.lax.scan(substitute, jnp.zeros(ahead, rows.dtype), (factors, solved), reverse=True)[1], shared
