"""Dense layers in bfloat16 with float32 sums."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

Tree = TypeVar("Tree")


def in_bfloat16(tree: Tree) -> Tree:
    """The same networks, their matmuls rounded to bfloat16. They then have reverse-mode derivatives only."""

    def convert(node: Any) -> Any:
        if isinstance(node, nnx.Module):
            node = nnx.clone(node)
            node.set_attributes(dot_general=_dot_general, raise_if_not_found=False)
        return node

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, nnx.Module))


def _dot_general(x: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    if min(x.size // x.shape[-1], *kernel.shape) < 64:  # nothing to gain, and XLA's CPU backend may lack the kernel
        return x @ kernel
    return matmul(x.reshape(-1, x.shape[-1]), kernel).reshape(*x.shape[:-1], kernel.shape[-1])


@jax.custom_vjp
def matmul(a: Float[Array, "m k"], b: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """`a @ b` in bfloat16, in the backward pass too."""
    return jnp.matmul(a.astype(jnp.bfloat16), b.astype(jnp.bfloat16), preferred_element_type=jnp.float32)


def transpose(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """A transpose that XLA cannot fold into the next product, which on a CPU would then run in float32."""
    half = len(matrix) // 2
    return jnp.concatenate([matrix[:half].T, matrix[half:].T], 1)


def _backward(operands: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    a, b = (transpose(operand.astype(jnp.bfloat16)).astype(operand.dtype) for operand in operands)
    return matmul(cotangent, b), matmul(a, cotangent)


matmul.defvjp(lambda a, b: (matmul(a, b), (a, b)), _backward)
