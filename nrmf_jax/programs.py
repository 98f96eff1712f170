"""The boundary between NumPy and JAX: the only functions that behave differently when their arguments are traced.

XLA compiles a program for each shape, and clips come in all lengths. So above this boundary a clip is checked and
padded to one of a few sizes, and below it code is `jax.numpy` alone, in a few `program`s. Under `jit` or `vmap` those
make one XLA computation. Called plainly, Python joins them instead, so that a new kind of evidence compiles only the
programs that read it, and a loop ends as soon as it is done.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool

from nrmf_jax.arrays import is_traced
from nrmf_jax.sharding import varying_like

Result = TypeVar("Result")
Carry = TypeVar("Carry")
Compiler = Callable[[Callable, tuple, dict[str, Any]], Any]

_QUICK_ON_CPU = {
    "xla_cpu_use_fusion_emitters": False,  # compiles in two thirds of the time, and runs as fast
    # Only products go to YNNPACK. Its fused sums are slow over three coordinates, and some are wrong in jaxlib 0.10.2.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_compilers: list[Compiler] = []


def program(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.jit`, with the keyword-only arguments static and full float32 matmuls on every platform."""
    parameters = inspect.signature(function).parameters.values()
    static = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    exact = jax.default_matmul_precision("highest")(function)
    nested = jax.jit(exact, static_argnames=static)
    alone = functools.cache(lambda: jax.jit(exact, static_argnames=static, compiler_options=compiler_options()))

    @functools.wraps(function)
    def run(*arguments: Any, **options: Any) -> Result:
        if _is_staging() or is_traced(arguments):
            return nested(*arguments, **options)
        return _compilers[-1](exact, arguments, options) if _compilers else alone()(*arguments, **options)

    return run


def rowwise(*ranks: int, block: int = 2048) -> Callable[[Callable[..., Result]], Callable[..., Any]]:
    """Let a `jax.numpy` function that broadcasts over leading axes serve NumPy arrays of any size.

    They are sent through it in double precision, `block` rows at a time, so that it compiles once. The results are
    NumPy arrays. Traced arrays go straight through.

    Args:
      ranks: For each positional argument, the number of trailing axes that make up one row.
      block: The rows in one call.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Any]:
        compiled = program(function)

        @functools.wraps(function)
        def run(*arguments: ArrayLike, **options: Any) -> Any:
            arrays: list[Any] = [each if isinstance(each, jax.core.Tracer) else np.asarray(each) for each in arguments]
            cores = [array.shape[array.ndim - rank :] for array, rank in zip(arrays, ranks, strict=True)]
            batch = np.broadcast_shapes(*(x.shape[: x.ndim - len(core)] for x, core in zip(arrays, cores, strict=True)))
            if is_traced(arrays):
                whole = (jnp.broadcast_to(x, batch + core) for x, core in zip(arrays, cores, strict=True))
                return compiled(*whole, **options)

            count = int(np.prod(batch))
            rows = [
                np.broadcast_to(x, batch + core).reshape(count, *core) for x, core in zip(arrays, cores, strict=True)
            ]
            with _on_host():
                blocks = [
                    jax.device_get(compiled(*(_fill(x[first : first + block], block) for x in rows), **options))
                    for first in range(0, max(count, 1), block)
                ]
            precision = np.result_type(np.float32, *arrays)

            def join(*parts: np.ndarray) -> np.ndarray:
                whole = np.concatenate([*parts[:-1], parts[-1][: count - block * (len(parts) - 1)]])
                whole = whole.reshape(batch + whole.shape[1:])
                return whole.astype(precision, copy=False) if whole.dtype.kind == "f" else whole

            return jax.tree.map(join, *blocks)

        return run

    return decorate


def scan(step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, rows: Any) -> tuple[Carry, Any]:
    """`lax.scan` over at least one row. Called plainly it is a Python loop, which compiles nothing itself."""
    count = len(jax.tree.leaves(rows)[0])
    if count > 1 and (_is_staging() or not _has_values((carry, rows))):
        return jax.lax.scan(step, varying_like(carry, rows), rows)
    rows, outputs = indexable(rows), []
    for index in range(count):
        carry, output = step(carry, jax.tree.map(lambda leaf, index=index: leaf[index], rows))
        outputs.append(output)
    return carry, stack(outputs)


def cond(flag: Bool[ArrayLike, ""], step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `step` if the flag is true. Under `vmap` it runs only if some flag is."""
    if _has_values(flag):
        return step(carry) if flag else carry
    carry = varying_like(carry, flag)
    after = jax.lax.cond(_in_any_clip(flag), lambda: varying_like(step(carry), carry), lambda: carry)
    return optax.tree.where(flag, after, carry)


def indexable(tree: Any) -> Any:
    """Arrays that can be indexed without compiling: NumPy's wherever there are values, and JAX's under `jit`."""
    convert = jnp.asarray if _is_staging() else np.asarray
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.core.Tracer) else convert(leaf), tree)


def stack(trees: Sequence[Any]) -> Any:
    """Like pytrees as one with a leading axis, in NumPy unless they are traced."""
    return jax.tree.map(lambda *leaves: (jnp if is_traced(leaves) else np).stack(leaves), *trees)


def use_compiler(compiler: Compiler) -> None:
    """From now on, run each `program` outside a trace as `compiler(function, arguments, static_arguments)`."""
    _compilers[:] = [compiler]


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the options above that this XLA knows."""
    known = {}
    for name, value in _QUICK_ON_CPU.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options={name: value})()
            known[name] = value
    return known


def _is_staging() -> bool:
    """Whether even constants are being traced, as under `jit`."""
    return is_traced(jax.device_put(np.float32(0)))


def _has_values(tree: Any) -> bool:
    """True also under a plain `grad`, whose tracers carry their values."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return all(tracer.to_concrete_value() is not None for tracer in tracers)


def _fill(rows: np.ndarray, count: int) -> np.ndarray:
    """So many rows, with zeros after those given. Numbers become doubles."""
    filled = np.zeros((count, *rows.shape[1:]), bool if rows.dtype == bool else np.float64)
    filled[: len(rows)] = rows
    return filled


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    """Compute at once, in double precision on the CPU, whatever trace, mesh or checks the caller is under."""
    with (
        jax.core.eval_context(),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
        jax.default_device(_host_device()),
        jax.enable_x64(True),
        jax.debug_nans(False),
    ):
        yield


@functools.cache
def _host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # The user has turned that backend off.
        return jax.local_devices()[0]


@jax.custom_batching.custom_vmap
def _in_any_clip(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, one flag for the whole batch: on a batch of flags, `lax.cond` would always run both branches."""
    return flag


_in_any_clip.def_vmap(lambda size, batched, flags: (_in_any_clip(flags.any()), False))
