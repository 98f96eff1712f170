"""Precision: at least float32 for inputs, and as an option dense layers in bfloat16 with float32 sums."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, ArrayLike, BFloat16, Float

from nrmf_jax.sharding import varying_like

Tree = TypeVar("Tree")


class _Kernel(NamedTuple):
    """A matrix with the roundings that its products use, so that a loop does not round it at every step."""

    exact: Float[Array, "k n"]  # only receives the gradient
    rounded: BFloat16[Array, "k n"]
    flipped: BFloat16[Array, "n k"]


class _Linear(NamedTuple):
    kernel: _Kernel
    bias: Float[Array, " n"] | None

    def __call__(self, x: Float[Array, "*batch k"]) -> Float[Array, "*batch n"]:
        rows, exact = x.reshape(-1, x.shape[-1]), self.kernel.exact
        # Small products have nothing to gain, and XLA's CPU backend may lack the kernel.
        small = any(isinstance(size, int) and size < 64 for size in (rows.shape[0], *exact.shape))
        y = rows @ exact if small else _product(*varying_like((rows, self.kernel)))
        return (y if self.bias is None else y + self.bias[None]).reshape(*x.shape[:-1], exact.shape[-1])


def widen(*arrays: ArrayLike) -> list[Array]:
    """The arrays in one floating type, which is float32 unless one of them is wider."""
    dtype = jnp.result_type(jnp.float32, *arrays)
    return [jnp.asarray(array, dtype) for array in arrays]


def in_bfloat16(tree: Tree) -> Tree:
    """The same networks, their matmuls rounded to bfloat16. They then have reverse-mode derivatives only."""

    def convert(node: Any) -> Any:
        if isinstance(node, nnx.Linear):
            return _Linear(_round(node.kernel[...]), None if node.bias is None else node.bias[...])
        return node

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, nnx.Linear))


def matmul(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b` in bfloat16, in the backward pass too."""
    return _product(a, _round(b))


def transpose(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """A transpose that XLA cannot fold into the next product, which on a CPU would then run in float32."""

    def in_halves(matrix: Array) -> Array:
        half = matrix.shape[0] // 2
        return jnp.concatenate([matrix[:half].T, matrix[half:].T], 1)

    return jax.lax.platform_dependent(matrix, cpu=in_halves, default=jnp.transpose)


def _round(matrix: Float[Array, "k n"]) -> _Kernel:
    rounded = jax.lax.stop_gradient(matrix).astype(jnp.bfloat16)
    return _Kernel(matrix, rounded, transpose(rounded))


@jax.custom_vjp
def _product(a: Float[Array, "m k"], b: _Kernel) -> Float[Array, "m n"]:
    return jnp.matmul(a.astype(jnp.bfloat16), b.rounded, preferred_element_type=jnp.float32).astype(a.dtype)


def _backward(operands: tuple[Array, _Kernel], cotangent: Array) -> tuple[Array, Any]:
    a, b = operands
    to_kernel = matmul(transpose(a.astype(jnp.bfloat16)).astype(a.dtype), cotangent)
    to_rows = _product(cotangent, _Kernel(transpose(b.exact), b.flipped, b.rounded))
    return to_rows, _Kernel(to_kernel.astype(b.exact.dtype), jnp.zeros_like(b.rounded), jnp.zeros_like(b.flipped))


_product.defvjp(lambda a, b: (_product(a, b), (a, b)), _backward)
