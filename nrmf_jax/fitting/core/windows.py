"""Clips of any length as overlapping windows of a few sizes, so that a new length compiles nothing large."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Int

from nrmf_jax import geometry
from nrmf_jax.fitting.core.host import on_host

SIZES = (96, 320)
OVERLAP = 40


class Window(NamedTuple):
    """Frame numbers in the clip. Where the clip is too short, its last frame repeats and `valid` is false."""

    frames: Int[np.ndarray, " size"]
    valid: Bool[np.ndarray, " size"]


def plan_windows(frames: int) -> list[Window]:
    """The fewest evenly spaced windows that cover a clip and overlap by at least `OVERLAP`."""
    size = next((size for size in SIZES if frames <= size), SIZES[-1])
    count = max(1, -(-(frames - OVERLAP) // (size - OVERLAP)))
    spans = np.linspace(0, max(frames - size, 0), count).round().astype(np.int32)[:, None] + np.arange(size)
    return [Window(np.minimum(span, frames - 1), span < frames) for span in spans]


def cut(tree: Any, frames: Int[Array, " size"]) -> Any:
    """These frames of every leaf."""
    return jax.tree.map(lambda leaf: leaf[frames], tree)


@on_host
def _trim(_: ModuleType, tree: Any, frames: Int[Array, " size"]) -> Any:
    return cut(tree, frames)


def join(windows: Sequence[Window], results: Sequence[Any]) -> Any:
    """Cross-fade the windows' pytrees of per-frame values into one for the clip. `SO3` nodes are slerped."""
    frames = int(windows[-1].frames[-1]) + 1
    if len(windows) == 1:
        return _trim(results[0], np.arange(frames))
    # Each frame takes from one window, or from two within OVERLAP / 2 of the middle of their overlap.
    starts, size = np.array([window.frames[0] for window in windows]), len(windows[0].frames)
    frame, seams = np.arange(frames), (starts[1:] + starts[:-1] + size - 1) / 2
    progress = np.clip((frame[:, None] - seams) / (OVERLAP - 8) + 0.5, 0, 1).sum(1)
    first, second = np.floor(progress).astype(int), np.ceil(progress).astype(int)
    fraction = (progress - first).astype(np.float32)
    rows = [window * size + frame - starts[window] for window in (first, second)]
    return _blend(list(results), *rows, fraction**2 * (3 - 2 * fraction))


@jax.jit
def _blend(results: list[Any], first: Array, second: Array, fraction: Array) -> Any:
    def mix(a: Any, b: Any) -> Any:
        if isinstance(a, SO3):
            return SO3(geometry.slerp(a.wxyz, b.wxyz, fraction[:, None]))
        return jnp.where(a == b, a, a + jnp.expand_dims(fraction, range(1, a.ndim)) * (b - a))

    whole = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *results)
    return jax.tree.map(mix, cut(whole, first), cut(whole, second), is_leaf=lambda node: isinstance(node, SO3))
