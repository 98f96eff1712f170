"""Between a clip's own frame rate and the rate at which it is fitted."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, single
from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.windows import cut, pad, trim
from nrmf_jax.programs import program

_NEAR = 2**0.5  # priors are trained on speeds that vary this much
_CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2  # (power, tap)


class Spline(NamedTuple):
    """A Catmull-Rom spline through one padded clip, sampled at the frames of another that spans the same time."""

    taps: Int[AnyArray, "new 4"]
    weights: Float[AnyArray, "new 4"]
    nearest: Int[AnyArray, " new"]

    @classmethod
    def between(cls, frames: int, new: int) -> "Spline":
        """From so many frames to `new`. Beyond its ends, the curve is taken to go on straight."""
        times = np.linspace(0, frames - 1, new)[pad(new).frames]
        first = np.clip(times.astype(int), 0, max(frames - 2, 0))
        weights = (times - first)[:, None] ** np.arange(4) @ _CATMULL_ROM
        weights += np.outer((first == 0) * weights[:, 0], [-1, 2, -1, 0])
        weights += np.outer((first >= frames - 2) * weights[:, 3], [0, -1, 2, -1])
        taps = np.clip(first[:, None] + np.arange(-1, 3), 0, frames - 1)
        return cls(taps.astype(np.int32), weights.astype(np.float32), times.round().astype(np.int32))

    def values(self, values: Float[Array, "frames ..."]) -> Float[Array, "new ..."]:
        """Finite vectors at the new frames."""
        weights = jnp.expand_dims(self.weights, range(2, values.ndim + 1))
        return jnp.sum(weights * jnp.asarray(values)[self.taps], 1)

    def rotations(self, wxyz: Float[Array, "frames joints 4"]) -> Float[Array, "new joints 4"]:
        """Finite rotations of either sign at the new frames."""
        return geometry.normalize(self.values(geometry.make_continuous(wxyz)))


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

    @property
    def times(self) -> Float[np.ndarray, " working"]:
        """Each working frame as a fractional frame of the clip."""
        return np.arange(self.working_frames) * self.stride

    @property
    def nearest(self) -> Int[np.ndarray, " working"]:
        """The clip's frame that is nearest to each working frame."""
        return np.round(self.times).astype(int)

    @property
    def nearest_working(self) -> Int[np.ndarray, " frames"]:
        """The working frame that is nearest to each of the clip's."""
        return np.round(np.arange(self.frames) / self.stride).astype(int)

    @property
    def present(self) -> Bool[np.ndarray, " working"]:
        """False for the frames that are inserted into a slow clip."""
        return np.isclose(self.times, self.nearest, rtol=0, atol=1e-6) | (self.stride > 1)

    @property
    def to_working(self) -> Spline:
        """From the clip's frames to the working frames."""
        return Spline.between(self.frames, self.working_frames)

    @property
    def to_clip(self) -> Spline:
        """From the working frames to the clip's."""
        return Spline.between(self.working_frames, self.frames)

    @property
    def bins(self) -> Bins:
        """The frames of a fast clip that each padded working frame stands for."""
        index, valid = pad(self.working_frames)
        times = self.times[index]
        frames = np.floor(times + 0.5 - self.stride / 2).astype(int)[:, None] + np.arange(round(self.stride) + 2)
        lags = frames - times[:, None]
        shares = np.clip(self.stride / 2 + 0.5 - np.abs(lags), 0, 1) * (frames >= 0) * (frames < self.frames)
        frames = np.clip(frames, 0, self.frames - 1).astype(np.int32)
        return single(Bins(self.to_working.nearest, self.stride, frames, shares * valid[:, None], lags))


def resample(motion: Motion, frames: int, fps: float) -> Motion:
    """A finite motion at another number of frames over the same time, which then has the rate `fps`."""
    if motion.frames == frames:
        return dataclasses.replace(motion, fps=fps)
    padded = single(cut((motion.rotations, motion.translation), pad(motion.frames).frames))
    rotations, translation = trim(interpolate(Spline.between(motion.frames, frames), *padded), frames)
    return Motion(motion.skeleton, rotations, translation, fps)


@program
def interpolate(spline: Spline, rotations: Array, translation: Array) -> tuple[Array, Array]:
    """A padded motion's two arrays at the spline's frames."""
    return spline.rotations(rotations), spline.values(translation)
