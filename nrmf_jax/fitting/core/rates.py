"""Between a clip's own frame rate and the rate at which it is fitted."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from nrmf_jax import geometry
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.core.host import on_host

_NEAR = 2**0.5  # priors are trained on speeds that vary this much


@dataclasses.dataclass(frozen=True)
class Timeline:
    """A clip's frames and the working frames that span the same time.

    A rate near the prior's is kept. A slower one gains unobserved frames, and a faster one is averaged down.
    """

    frames: int
    fps: float
    working_frames: int

    @classmethod
    def plan(cls, frames: int, fps: float, target: float) -> "Timeline":
        """For a prior trained at `target` frames per second."""
        if fps > target * _NEAR:
            return cls(frames, fps, min(frames, max(round((frames - 1) * target / fps), 1) + 1))
        return cls(frames, fps, (frames - 1) * (1 if fps * _NEAR > target else max(2, round(target / fps))) + 1)

    @property
    def stride(self) -> float:
        """The clip's frames per working frame."""
        return (self.frames - 1) / (self.working_frames - 1) if self.frames > 1 else 1.0

    @property
    def working_fps(self) -> float:
        """The rate of the fit."""
        return self.fps / self.stride

    def gather(
        self,
        points: Float[ArrayLike, "frames points n"],
        confidence: Float[ArrayLike, "frames points"],
        *,
        wild: float,
        near: Float[ArrayLike, "working points n"] | None = None,
    ) -> tuple[Float[Array, "working points n"], Float[Array, "working points"]]:
        """Finite points and their confidence at the working frames. Averaging adds confidences up.

        Args:
          points: Those without confidence are ignored.
          confidence: Inverse variances, in any unit.
          wild: How much farther than the others a point must be from their median to be left out of an average.
          near: A guess at the result. Averaging the differences from it keeps fast motion sharp.
        """
        if self.stride <= 1:
            return _spread(points, confidence, np.arange(self.working_frames) / round(1 / self.stride))
        times = np.arange(self.working_frames) * self.stride
        frames = np.floor(times + 0.5 - self.stride / 2).astype(int)[:, None] + np.arange(int(self.stride) + 2)
        lags = (frames - times[:, None]).astype(np.float32)
        shares = np.clip(self.stride / 2 + 0.5 - np.abs(lags), 0, 1) * (frames >= 0) * (frames < self.frames)
        frames = np.clip(frames, 0, self.frames - 1)
        return _average(points, confidence, near, np.arange(self.frames) / self.stride, frames, shares, lags, wild)

    def restore(self, motion: Motion) -> Motion:
        """A working motion at the clip's own frames."""
        if self.stride != 1:
            motion = motion.at(np.arange(self.frames) / self.stride)
        return dataclasses.replace(motion, fps=self.fps)


@on_host
def _spread(xp: ModuleType, points: Array, confidence: Array, times: Array) -> tuple[Array, Array]:
    nearest = xp.round(times).astype(int)
    return points[nearest], confidence[nearest] * (times == nearest)[:, None]


@jax.jit
def _average(
    points: Array, confidence: Array, near: Array | None, times: Array, frames: Array, shares: Array, lags: Array,
    wild: Array,
) -> tuple[Array, Array]:  # fmt: skip
    if near is not None:
        points = points - geometry.resample_vectors(near, times)
    points, weights = points[frames], confidence[frames] * shares[..., None]
    seen = jax.lax.stop_gradient(jnp.where(weights[..., None] > 0, points, jnp.nan))
    away = jnp.linalg.norm(seen - jnp.nanmedian(seen, 1, keepdims=True), axis=-1)
    weights = jnp.where(away <= 3 * jnp.nanmedian(away, 1, keepdims=True) + wild, weights, 0)[..., None]

    def mean(x: Array) -> Array:
        return jnp.sum(weights * x, 1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-12)

    # A line through the samples, so that gaps and the clip's ends do not shift the average in time.
    lags = lags[..., None, None]
    slope = mean((lags - mean(lags)) * (points - mean(points))) / (mean((lags - mean(lags)) ** 2) + 0.02)
    average = mean(points) - slope * mean(lags) if near is None else mean(points) + near[:, None]
    return average[:, 0], weights.sum(1)[..., 0]
