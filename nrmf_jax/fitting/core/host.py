"""Light work on whole clips, for which XLA would compile a program per length."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def on_host(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, except that outside a transformation the work is done in NumPy and nothing is compiled.

    `function` gets `numpy` or `jax.numpy` before the caller's arguments. The results are JAX arrays either way.
    """
    compiled = jax.jit(functools.partial(function, jnp))

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return compiled(*arguments)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # NaN stands for what is missing
            return jax.device_put(function(np, *jax.tree.map(np.asarray, arguments)))

    return run
