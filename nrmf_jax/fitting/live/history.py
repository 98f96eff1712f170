"""The last second of observations, and the motion that the initialiser makes of it."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax.fitting import start
from nrmf_jax.fitting.observation import Observation, replace
from nrmf_jax.fitting.rates import Spline, Timeline
from nrmf_jax.fitting.solve.problem import Anchor
from nrmf_jax.fitting.windows import Windows, cut
from nrmf_jax.prior.model import Prior

HELD = 2  # frames that were returned already, and that second differences still reach
_CONTEXT = 28  # frames at the prior's rate that the initialiser sees before the one that is returned
_PROBE = 1001  # frames of a clip that is long enough for its length not to round its stride


@dataclasses.dataclass(frozen=True)
class Spans:
    """The sizes of a tracker's buffers.

    Attributes:
      delay: In the input's frames.
      stride: The input's frames for each of the initialiser's, if the input is fast.
      spacing: The initialiser's frames for each of the input's, if the input is slow.
    """

    delay: int
    stride: int
    spacing: int

    @classmethod
    def plan(cls, fps: float, delay: int, target: float) -> "Spans":
        """For a prior trained at `target` frames per second."""
        stride = Timeline.plan(_PROBE, fps, target).stride
        return cls(delay, max(round(stride), 2) if stride > 1 else 1, max(round(1 / stride), 1))

    @property
    def solved(self) -> int:
        """The frames that the solver sees."""
        return HELD + self.delay + 1

    @property
    def working(self) -> int:
        """The frames that the initialiser sees."""
        return _CONTEXT + math.ceil((self.delay + 1) * self.spacing / self.stride)

    @property
    def kept(self) -> int:
        """The frames of input that are kept."""
        return math.ceil(self.working * self.stride / self.spacing)


class History(NamedTuple):
    """The observations of the last frames, the newest last. `arrived` is false for frames that were skipped."""

    observations: tuple[Observation, ...]
    arrived: Bool[Array, " kept"]

    @classmethod
    def empty(cls, frame: tuple[Observation, ...], length: int) -> "History":
        """With room for so many frames like this one."""
        return cls(cut(frame, np.zeros(length, int)), jnp.zeros(length, bool))

    def pushed(self, frame: tuple[Observation, ...], elapsed: Int[Array, ""]) -> "History":
        """With one more frame, so many frames after the last. The fields that are not per frame become its own."""
        length = len(self.arrived)
        rows = jnp.minimum(jnp.arange(length) + elapsed, length)

        def push(old: Array, new: Array) -> Array:
            return jnp.concatenate([old, new])[rows]

        def extend(old: Observation, new: Observation) -> Observation:
            fields = {name: jax.tree.map(push, getattr(old, name), getattr(new, name)) for name in new.per_frame}
            return replace(new, **fields)

        arrived = push(self.arrived, jnp.zeros(1, bool)).at[-1].set(True)
        return History(tuple(map(extend, self.observations, frame)), arrived)


def complete_latest(
    prior: Prior, spans: Spans, guess: start.Merged, age: Int[Array, ""], floor: Float[Array, ""]
) -> Anchor:
    """The anchor of the frames that the solver sees, from a guess of which the last `age` frames are of this person."""
    # The initialiser takes padding only after a clip, so a young history moves to the front.
    count = jnp.minimum((age - 1) * spans.spacing // spans.stride + 1, spans.working)
    back = count - 1 - jnp.arange(spans.working)
    rows = spans.kept - 1 - jnp.maximum(back, 0) * spans.stride // spans.spacing
    # Of the fast frames that one working frame stands for, each joint takes the newest in which it was seen.
    choices = jnp.maximum(rows[:, None] - np.arange(spans.stride)[None], 0)
    chosen = jnp.take_along_axis(choices, jnp.argmax(guess.precision[choices] > 0, 1), 1)
    each = np.arange(chosen.shape[1])[None]
    real = (back % spans.spacing == 0)[:, None]
    orientations = None if guess.orientations is None else guess.orientations[rows]
    windows = Windows.plan(spans.working, spans.working)._replace(valid=(back >= 0)[None])
    anchor = start.complete(
        prior, windows, guess.joints[chosen, each], guess.precision[chosen, each] * real, floor, orientations
    )

    needed = math.ceil((spans.solved - 1) / spans.stride) + 1 + (spans.stride > 1)
    anchor = cut(anchor, jnp.maximum(count - 1 - spans.spacing * np.arange(needed)[::-1], 0))
    if spans.stride > 1:
        frames = (needed - 1) * spans.stride + 1
        spline = cut(Spline.between(needed, frames), np.arange(frames - spans.solved, frames))
        smooth = {"rotations": spline.rotations(anchor.rotations), "joints": spline.values(anchor.joints)}
        anchor = cut(anchor, spline.nearest)._replace(**smooth)
    return start.overrule(anchor, cut(guess, jnp.maximum(np.arange(-spans.solved, 0), -age)))


def latest(tree: Any, frames: int) -> Any:
    """The last frames of every array and observation in a pytree."""
    return cut(tree, np.arange(-frames, 0))


def latest_begun(given: Observation, ready: Observation, spans: Spans) -> Observation:
    """The solver's frames of what `begin_round` made of an observation, which may fill empty fields for each frame."""
    filled = {
        name: latest(value, spans.solved)
        for name, value in vars(ready).items()
        if name not in ready.per_frame and getattr(given, name, 0) is None and np.shape(value)[:1] == (spans.kept,)
    }
    return replace(latest(ready, spans.solved), **filled)
