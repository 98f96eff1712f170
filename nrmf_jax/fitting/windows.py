"""Clips of any length, padded to a few sizes and cut into overlapping windows, so that a new length compiles little."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.programs import indexable, program, scan

SIZES = (96, 320)  # frames: the usual three seconds, and what a CPU's cache still holds
OVERLAP = 40
_FADE = OVERLAP - 8  # a window's outermost frames have too little context to be used


class Padding(NamedTuple):
    """Frame numbers of a clip. After its end the last frame repeats, and `valid` is false."""

    frames: Int[np.ndarray, " padded"]
    valid: Bool[np.ndarray, " padded"]


def pad(frames: int, size: int = 0) -> Padding:
    """To the least of 96, 320, 640, 1280 and so on that holds the clip; or to `size`, if that does."""
    if size < frames:
        size = SIZES[0] if frames <= SIZES[0] else SIZES[1]
    while size < frames:
        size *= 2
    index = np.arange(size, dtype=np.int32)
    return Padding(np.minimum(index, frames - 1), index < frames)


def cut(tree: Any, frames: Int[AnyArray, " chosen"]) -> Any:
    """These frames of every array, motion and observation in a pytree."""

    def take(node: Any) -> Any:
        if isinstance(node, Motion):
            return Motion(node.skeleton, node.rotations[frames], node.translation[frames], node.fps)
        return node.at(frames) if isinstance(node, Observation) else node[frames]

    return jax.tree.map(take, indexable(tree), is_leaf=lambda node: isinstance(node, Motion | Observation))


def trim(tree: Any, frames: int) -> Any:
    """Without the padding."""
    return cut(tree, np.arange(frames))


class Windows(NamedTuple):
    """Evenly spaced windows that cover a padded clip and overlap by at least `OVERLAP`.

    Attributes:
      frames: Of each window, in the padded clip.
      valid: False for padding.
      sources: For each frame of the padded clip, the two rows of the flattened windows between which it fades.
      fade: The second row's share.
    """

    frames: Int[AnyArray, "windows size"]
    valid: Bool[AnyArray, "windows size"]
    sources: Int[AnyArray, "2 padded"]
    fade: Float[AnyArray, " padded"]

    @classmethod
    def plan(cls, frames: int, size: int = 0, *, window: int = SIZES[1], overlap: int = OVERLAP) -> "Windows":
        """The fewest for a clip that was padded as by `pad(frames, size)`. A long one has them of `window` frames."""
        frame = pad(frames, size).frames
        size = len(frame) if frames <= max(size, SIZES[1]) else window
        count = 1 if frames <= size else -(-(frames - overlap) // (size - overlap))
        starts = np.linspace(0, max(frames - size, 0), count).round().astype(np.int32)
        spans = starts[:, None] + np.arange(size, dtype=np.int32)

        seams = (starts[1:] + starts[:-1] + size - 1) / 2
        progress = np.clip((frame[:, None] - seams) / _FADE + 0.5, 0, 1).sum(1)
        pair = np.stack([np.floor(progress), np.ceil(progress)]).astype(np.int32)
        fraction = (progress - pair[0]).astype(np.float32)
        return cls(spans, spans < frames, pair * size + frame - starts[pair], fraction**2 * (3 - 2 * fraction))

    def each(self, function: Callable[..., Any], *trees: Any) -> Any:
        """Stack `function(valid, *trees)` over the windows, with the trees cut to each."""

        def step(_: None, window: tuple[AnyArray, AnyArray]) -> tuple[None, Any]:
            frames, valid = window
            return None, function(valid, *(trees if len(self.frames) == 1 else cut(trees, frames)))

        return scan(step, None, (self.frames, self.valid))[1]

    def join(self, stacked: Any) -> Any:
        """Cross-fade the windows' per-frame values into those of the padded clip. `SO3` nodes stay rotations."""
        rows = jax.tree.map(lambda leaf: leaf.reshape(self.frames.size, *leaf.shape[2:]), indexable(stacked))
        if len(self.frames) == 1:
            return rows
        return _blend(cut(rows, self.sources[0]), cut(rows, self.sources[1]), self.fade)

    def map(self, function: Callable[..., Any], *trees: Any) -> Any:
        """`each`, and then `join`."""
        return self.join(self.each(function, *trees))


@program
def _blend(first: Any, second: Any, fade: Float[Array, " frames"]) -> Any:
    def mix(a: Any, b: Any) -> Any:
        if isinstance(a, SO3):
            nearer = jnp.where(jnp.sum(a.wxyz * b.wxyz, -1, keepdims=True) < 0, -b.wxyz, b.wxyz)
            return SO3(geometry.normalize(mix(a.wxyz, nearer)))
        return jnp.where(a == b, a, a + jnp.expand_dims(fade, range(1, a.ndim)) * (b - a))

    return jax.tree.map(mix, first, second, is_leaf=lambda node: isinstance(node, SO3))
