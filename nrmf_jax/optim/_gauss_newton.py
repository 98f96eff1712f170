"""Gauss-Newton for sequences, in time linear in their length."""

import math
from collections.abc import Callable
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
from nrmf_jax.sharding import varying_like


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
        return solve_tree(curvature, updates, damping), state

    scale = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    return on_manifold(optax.chain(scale, optax.scale_by_learning_rate(learning_rate)))


def solve_tree(matrix: Curvature, side: tuple[Any, Any], damping: Any = 0.0) -> tuple[Any, Any]:
    """`solve_banded` for a pair of pytrees, `(per_frame, shared)`."""
    leaves = jax.tree.leaves(side[0])
    shared, unravel = ravel_pytree(side[1])
    rows = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1)
    rows, shared = solve_banded(matrix, rows, shared, damping)
    parts = jnp.split(rows, np.cumsum([math.prod(leaf.shape[1:]) for leaf in leaves])[:-1], 1)
    per_frame = [part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(side), jax.tree.leaves((per_frame, unravel(shared))))


@jax.default_matmul_precision("highest")
def solve_banded(
    matrix: Curvature, rows: Float[Array, "frames d"], shared: Float[Array, " s"], damping: Any = 0.0
) -> tuple[Float[Array, "frames d"], Float[Array, " s"]]:
    """Solve the damped system for a right-hand side given in its two parts. Its derivative is another such solve."""
    (frames, d), bands, s = rows.shape, matrix.bands.shape[1], len(shared)
    chex.assert_shape(list(matrix), [(frames, bands, d, d), (frames, s, d), (s, s)])
    if not s:
        # On one core, jaxlib 0.10.2 cannot compile LAPACK's calls beside these empty arrays. So add an idle unknown.
        filled = Curvature(matrix.bands, jnp.zeros((frames, 1, d), rows.dtype), jnp.ones((1, 1), rows.dtype))
        filled, idle = varying_like((filled, jnp.zeros(1, rows.dtype)), matrix, rows)
        return solve_banded(filled, rows, idle, damping)[0], shared
    side, unravel = ravel_pytree((rows, shared))

    def multiply(vector: Array) -> Array:
        return ravel_pytree(_multiply(matrix, damping, *unravel(vector)))[0]

    def solve(_: Callable, vector: Array) -> Array:
        return ravel_pytree(_eliminate(matrix, damping, *unravel(vector)))[0]

    return unravel(jax.lax.custom_linear_solve(multiply, side, solve, symmetric=True))


def _multiply(matrix: Curvature, damping: Any, rows: Array, shared: Array) -> tuple[Array, Array]:
    """The damped matrix times a vector."""
    product = damping * jnp.diagonal(matrix.bands[:, 0], axis1=1, axis2=2) * rows + shared @ matrix.border
    for k, blocks in enumerate(jnp.unstack(matrix.bands, axis=1)):
        product += jnp.roll(jnp.einsum("tab,tb->ta", blocks, rows), k, 0)
        if k:
            product += jnp.einsum("tab,ta->tb", blocks, jnp.roll(rows, -k, 0))
    corner = matrix.corner @ shared + damping * jnp.diag(matrix.corner) * shared
    return product, corner + jnp.einsum("tsd,td->s", matrix.border, rows)


def _eliminate(matrix: Curvature, damping: Any, rows: Array, shared: Array) -> tuple[Array, Array]:
    """A block Cholesky factorisation that carries the right-hand side along."""
    _, bands, d, _ = matrix.bands.shape
    s = len(shared)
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

    nothing = varying_like(jnp.zeros((ahead + s + 1, ahead), rows.dtype), matrix, rows)
    factors, solved = jax.lax.scan(eliminate, nothing, (matrix.bands, matrix.border, rows))[1]
    taken = jnp.einsum("tad,tbd->tab", solved[:, ahead:-1], solved[:, ahead:]).sum(0)
    corner = matrix.corner + damping * jnp.diag(jnp.diag(matrix.corner)) - taken[:, :s]
    shared = cho_solve((jnp.linalg.cholesky(corner), True), shared - taken[:, s])
    last = jnp.append(shared, -1)
    beyond = varying_like(jnp.zeros(ahead, rows.dtype), solved)
    return jax.lax.scan(substitute, beyond, (factors, solved), reverse=True)[1], shared
