"""Arrays as users give and get them: their types, precision and shapes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nrmf_jax.errors import InputError
from nrmf_jax.sharding import auto_sharded

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
AnyArray = Any  # of either library
_FAR = 200.0  # from the origin, in metres: float32 then errs by a hundredth of a millimetre


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flattened(Generic[Result]):
    """A pytree that is quick to pass to a compiled function. Flax's modules take a millisecond to flatten."""

    leaves: list[AnyArray]
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Result) -> "Flattened[Result]":
        """Flatten it once."""
        return cls(*jax.tree.flatten(tree))

    @property
    def tree(self) -> Result:
        """The pytree itself."""
        return self.structure.unflatten(self.leaves)


def is_traced(*trees: Any) -> bool:
    """Whether any array in these pytrees has no value yet, as under `jit`. Such arrays cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def single(tree: Any) -> Any:
    """Numbers in single precision and without weak types, so that every call finds the same compiled program."""

    def convert(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        strong = leaf.dtype == np.float32 and not getattr(leaf, "weak_type", False)
        return leaf if strong or not jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.astype(np.float32)

    return jax.tree.map(convert, tree)


def in_numpy(tree: Any) -> Any:
    """A result as NumPy arrays and Python numbers, unless it is traced."""
    if is_traced(tree):
        return tree
    return jax.tree.map(lambda leaf: np.array(leaf) if np.ndim(leaf) else np.asarray(leaf).item(), tree)


def in_float32(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Run a fit in float32 whatever JAX's mode and its arrays' widths, on any mesh, with NaN for what is missing."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        # NumPy's doubles serve the work on the host, and JAX narrows them itself.
        keep = leaf.dtype == np.float32 or (isinstance(leaf, np.ndarray) and leaf.dtype == np.float64)
        return leaf if keep else leaf.astype(np.float32)

    @functools.wraps(function)
    def run(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        converted, named = jax.tree.map(convert, (arguments, options))
        with jax.enable_x64(False), jax.debug_nans(False):
            return (auto_sharded(function) if is_traced(converted, named) else function)(*converted, **named)

    return run


def broadcast(values: Any, shape: tuple[int, ...], name: str = "an array") -> AnyArray:
    """Numbers, with leading axes added and stretched to this shape. Raises `InputError` if they do not fit it."""
    values = values if is_traced(values) else np.asarray(values)
    if values.ndim > len(shape) or any(
        have not in (1, want) for have, want in zip(values.shape[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"{name} has shape {values.shape}; give one number, or {shape}")
    return values.reshape((1,) * (len(shape) - values.ndim) + values.shape) + np.zeros(shape, np.float32)


def far_origin(points: Any) -> np.ndarray | None:
    """A place near some points in space, if they are too far from the origin for float32, as on a map; else None."""
    if is_traced(points):
        return None
    points = np.reshape(points, (-1, 3))
    points = points[np.isfinite(points).all(1) & points.any(1)]
    middle = np.median(points[:: 1 + len(points) // 1000], 0) if len(points) else np.zeros(3)
    return np.round(middle).astype(np.float64) if np.abs(middle).max() > _FAR else None


def single_if_near(points: np.ndarray) -> np.ndarray:
    """Points in space as float32, unless they are too far from the origin for that."""
    return points.astype(np.float32 if far_origin(points) is None else np.float64)


def nanmedian(values: np.ndarray, axis: int | None = None) -> AnyArray:
    """NumPy's, without its warning where all values are NaN."""
    ordered = np.sort(values.ravel()[:, None] if axis is None else np.moveaxis(values, axis, 0), 0)  # NaN sorts last
    ordered = np.concatenate([ordered, np.full((1, *ordered.shape[1:]), np.nan)])
    count = np.sum(~np.isnan(ordered), 0, keepdims=True)
    middle = np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2]), 0).mean(0)
    return middle[0] if axis is None else middle


def nanmean(values: np.ndarray, axis: int | None = None) -> AnyArray:
    """Likewise."""
    known = ~np.isnan(values)
    return np.sum(values, axis, where=known) / np.where(known.any(axis), known.sum(axis), np.nan)


def numbers(values: Any, name: str) -> AnyArray:
    """An array of floats from an array or nested lists."""
    try:
        array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(
            f"the {name} must be an array of numbers, not a ragged or other {type(values).__name__}"
        ) from None
