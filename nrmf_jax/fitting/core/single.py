"""Fits run in single precision, whatever their caller's."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def in_float32(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Run a function with JAX's 64-bit mode off, and with its arrays of other widths converted."""

    @functools.wraps(function)
    def run(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        converted, named = jax.tree.map(_convert, (arguments, options))
        with jax.enable_x64(False):
            return function(*converted, **named)

    return run


def _convert(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array | np.ndarray) or not jnp.issubdtype(leaf.dtype, jnp.floating):
        return leaf
    # NumPy's doubles serve the work on the host, and JAX narrows them itself.
    keep = leaf.dtype == np.float32 or (isinstance(leaf, np.ndarray) and leaf.dtype == np.float64)
    return leaf if keep else leaf.astype(np.float32)
