"""Robust averages of a fast clip's frames, at the rate of the fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from nrmf_jax.arrays import AnyArray

_OUTLYING = 3.0  # times the median distance from the median
_RIDGE = 0.02  # frames squared: keeps the slope of a lone sample at zero


class Bins(NamedTuple):
    """The frames of a fast clip that each frame of the fit stands for.

    Attributes:
      nearest: The middle frame of each bin.
      stride: The clip's frames for each of the fit's.
      frames: Those in each bin.
      shares: How far each lies within it.
      lags: From the bin's middle, in frames.
    """

    nearest: Int[AnyArray, " bins"]
    stride: Float[AnyArray, ""]
    frames: Int[AnyArray, "bins taps"]
    shares: Float[AnyArray, "bins taps"]
    lags: Float[AnyArray, "bins taps"]

    def at_middles(self, values: Float[Array, "frames ..."]) -> Float[Array, "bins ..."]:
        """Finite, smooth values, interpolated linearly."""
        weights = jnp.maximum(1 - jnp.abs(self.lags), 0)
        return jnp.einsum("bt,bt...->b...", weights, values[self.frames])

    def average(
        self, points: Float[Array, "frames points n"], confidence: Float[Array, "frames points"], *, wild: float
    ) -> tuple[Float[Array, "bins points n"], Float[Array, "bins points"]]:
        """The points at the middles of the bins, and the sums of their confidences.

        Args:
          points: Finite. Those without confidence are ignored.
          confidence: Inverse variances, in any unit.
          wild: How much farther than the others a point must be from their median to be left out.
        """
        points = points[self.frames]
        weights = (confidence[self.frames] * self.shares[..., None])[..., None]
        seen = jax.lax.stop_gradient(jnp.where(weights > 0, points, jnp.nan))
        away = jnp.linalg.norm(seen - _median(seen), axis=-1, keepdims=True)
        weights = jnp.where(away <= _OUTLYING * _median(away) + wild, weights, 0)

        def mean(x: Array) -> Array:
            return jnp.sum(weights * x, 1, keepdims=True) / (weights.sum(1, keepdims=True) + 1e-12)

        # A line through the samples, so that gaps and the clip's ends do not shift the average in time.
        lags = self.lags[..., None, None]
        slope = mean((lags - mean(lags)) * (points - mean(points))) / (mean((lags - mean(lags)) ** 2) + _RIDGE)
        average = (mean(points) - slope * mean(lags))[:, 0]
        # Averaging over one bin adds a 24th of the second difference, which would round off fast motion.
        total = weights.sum(1)
        whole = (total[:-2] > 0) & (total[1:-1] > 0) & (total[2:] > 0)
        bends = jnp.clip(jnp.diff(average, 2, axis=0), -2 * wild, 2 * wild) * whole
        return average - jnp.pad(bends, ((1, 1), (0, 0), (0, 0))) / 24, total[..., 0]


def _median(values: Float[Array, "bins taps ..."]) -> Float[Array, "bins 1 ..."]:
    """Ignoring NaN. On so short an axis, counting the smaller values is far quicker than XLA's sort."""
    smaller = jnp.sum(values[:, None] < values[:, :, None], 2)
    count = jnp.sum(~jnp.isnan(values), 1, keepdims=True)

    def ranked(rank: Array) -> Array:
        return jnp.max(jnp.where((smaller <= rank) & ~jnp.isnan(values), values, -jnp.inf), 1, keepdims=True)

    return (ranked((count - 1) // 2) + ranked(count // 2)) / 2
