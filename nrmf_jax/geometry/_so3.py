"""Single rotations. Every function broadcasts, and treats q and -q alike. Results are at least float32."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray


def as_float(values: Any) -> Float[Array, "..."]:
    """An array of at least single precision: in half precision, rotations are wrong by degrees."""
    array = jnp.asarray(values)
    return array if array.dtype in (jnp.float32, jnp.float64) else array.astype(jnp.float32)


def identity(shape: tuple[int, ...] = ()) -> Float[Array, "... 4"]:
    """Identity rotations of the given batch shape."""
    return SO3.identity(shape).wxyz


@jax.jit
def normalize(vector: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch n"]:
    """Scale to unit length. Zero stays zero."""
    vector = as_float(vector)
    return vector * jax.lax.rsqrt(jnp.maximum(jnp.sum(vector**2, -1, keepdims=True), 1e-12))


def random_rotations(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "... 4"]:
    """Rotations drawn uniformly from SO(3)."""
    return normalize(jax.random.normal(key, (*shape, 4)))


@jax.jit
def exp(tangent: Float[ArrayLike, "*batch 3"]) -> Float[Array, "*batch 4"]:
    """The rotation by `|tangent|` radians about `tangent`."""
    return SO3.exp(as_float(tangent)).wxyz


@jax.jit
def log(wxyz: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 3"]:
    """The rotation vector, of length at most pi."""
    wxyz = as_float(wxyz)
    return SO3(jnp.where(wxyz[..., :1] < 0, -wxyz, wxyz)).log()


def inverse(wxyz: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 4"]:
    """The opposite rotation."""
    wxyz = as_float(wxyz)
    return jnp.concatenate([wxyz[..., :1], -wxyz[..., 1:]], -1)


@jax.jit
def multiply(a: Float[ArrayLike, "... 4"], b: Float[ArrayLike, "... 4"]) -> Float[Array, "... 4"]:
    """The Hamilton product: `b` first, then `a`."""
    # Each input is used four times. Without the barrier XLA fuses a chain of n products and does 4^n times the work.
    a, b = jnp.broadcast_arrays(*jax.lax.optimization_barrier((as_float(a), as_float(b))))
    (aw, ax, ay, az), (bw, bx, by, bz) = jnp.unstack(a, axis=-1), jnp.unstack(b, axis=-1)
    return jnp.stack(
        [
            aw * bw - ax * bx - ay * by - az * bz,
            aw * bx + ax * bw + ay * bz - az * by,
            aw * by - ax * bz + ay * bw + az * bx,
            aw * bz + ax * by - ay * bx + az * bw,
        ],
        -1,
    )


@jax.jit
def rotate(wxyz: Float[ArrayLike, "... 4"], vector: Float[ArrayLike, "... 3"]) -> Float[Array, "... 3"]:
    """Apply rotations to vectors."""
    wxyz = as_float(wxyz)
    w, axis, vector = jnp.broadcast_arrays(wxyz[..., :1], wxyz[..., 1:], as_float(vector))
    twice = 2 * jnp.cross(axis, vector)
    return vector + w * twice + jnp.cross(axis, twice)


@jax.jit
def retract(wxyz: Float[ArrayLike, "... 4"], tangent: Float[ArrayLike, "... 3"]) -> Float[Array, "... 4"]:
    """Follow the geodesic from `wxyz` along a body-frame tangent: `q * exp(tangent)`."""
    return normalize(multiply(wxyz, exp(tangent)))


@jax.jit
def relative(start: Float[ArrayLike, "... 4"], end: Float[ArrayLike, "... 4"]) -> Float[Array, "... 3"]:
    """The body-frame tangent that `retract` needs to go from `start` to `end`."""
    return log(multiply(inverse(start), end))


@jax.jit
def slerp(
    start: Float[ArrayLike, "... 4"], end: Float[ArrayLike, "... 4"], fraction: Float[ArrayLike, "..."]
) -> Float[Array, "... 4"]:
    """The point a `fraction` of the way along the shortest arc. `fraction` broadcasts against the batch axes."""
    return retract(start, jnp.multiply(*jnp.broadcast_arrays(jnp.asarray(fraction)[..., None], relative(start, end))))


@jax.jit
def to_matrix(wxyz: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 3 3"]:
    """Rotation matrices that act on column vectors."""
    w, x, y, z = jnp.unstack(as_float(wxyz), axis=-1)
    entries = [
        [0.5 - y * y - z * z, x * y - z * w, x * z + y * w],
        [x * y + z * w, 0.5 - x * x - z * z, y * z - x * w],
        [x * z - y * w, y * z + x * w, 0.5 - x * x - y * y],
    ]
    return 2 * jnp.stack([entry for row in entries for entry in row], -1).reshape(*w.shape, 3, 3)


@jax.jit
def from_matrix(matrix: Float[ArrayLike, "*batch 3 3"]) -> Float[Array, "*batch 4"]:
    """The inverse of `to_matrix`, up to sign."""
    return SO3.from_matrix(as_float(matrix)).wxyz


@jax.jit
def to_6d(wxyz: Float[ArrayLike, "*batch 4"]) -> Float[Array, "*batch 6"]:
    """The first two rows of the matrix: features that are smooth on all of SO(3)."""
    matrix = to_matrix(wxyz)
    return matrix.reshape(*matrix.shape[:-2], 9)[..., :6]


@jax.jit
def from_6d(features: Float[ArrayLike, "*batch 6"]) -> Float[Array, "*batch 4"]:
    """The rotation whose `to_6d` is nearest, by Gram-Schmidt."""
    first, second = jnp.split(as_float(features), 2, -1)
    first = normalize(first)
    third = normalize(jnp.cross(first, second))
    return normalize(from_matrix(jnp.stack([first, jnp.cross(third, first), third], -2)))
