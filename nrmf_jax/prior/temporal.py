"""Layers and filters along time. In all of them `valid` is true for a clip's frames and false for padding."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

_STENCILS = ((1,), (-1, 1), (1, -2, 1))
_STRIDE = 4  # frames to a step of a `UNet`'s lowest rate
_VIGOUR_REACH = 4  # frames to each side: about a quarter of a stride in all


class Block(nnx.Module):
    """A residual convolution of three taps."""

    def __init__(self, width: int, dilation: int, *, rngs: nnx.Rngs) -> None:
        self.dilation = dilation
        self.taps = nnx.Linear(3 * width, width, rngs=rngs)
        self.mix = nnx.Linear(width, width, use_bias=False, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self, x: Float[Array, "batch frames width"], valid: Bool[Array, "batch frames 1"]
    ) -> Float[Array, "batch frames width"]:
        d = self.dilation
        y = jnp.pad(unit_rms(x) * valid, ((0, 0), (d, d), (0, 0)))
        # One matmul over shifted copies is several times faster than XLA's convolution on a CPU.
        return x + self.mix(jax.nn.silu(self.taps(jnp.concatenate([y[:, : -2 * d], y[:, d:-d], y[:, 2 * d :]], -1))))


class UNet(nnx.Module):
    """Residual blocks at the full, half and quarter rate, with a summary of the whole clip at the lowest."""

    def __init__(self, width: int, *, rngs: nnx.Rngs) -> None:
        def blocks(*dilations: int) -> nnx.List:
            return nnx.List([Block(width, dilation, rngs=rngs) for dilation in dilations])

        self.encoders = nnx.List([blocks(1), blocks(1), blocks(1, 2)])
        self.decoders = nnx.List([blocks(1), blocks(1, 2), blocks(4, 2, 1)])
        self.downs = nnx.List([nnx.Linear(2 * width, width, rngs=rngs) for _ in range(2)])
        self.ups = nnx.List([nnx.Linear(width, 2 * width, rngs=rngs) for _ in range(2)])
        self.summary = nnx.Linear(width, width, rngs=rngs)

    def transform(
        self, x: Float[Array, "batch frames width"], valid: Bool[Array, "batch frames 1"]
    ) -> Float[Array, "batch frames width"]:
        """Features with a root mean square of 1, for any number of frames."""
        batch, frames, width = x.shape
        x, valid = (jnp.pad(a, ((0, 0), (0, -frames % _STRIDE), (0, 0))) for a in (x, valid))
        skips = []
        for level, encoder in enumerate(self.encoders):
            for block in encoder:
                x = block(x, valid[:, :: 2**level])
            if level < len(self.downs):
                skips.append(x)
                x = self.downs[level]((x * valid[:, :: 2**level]).reshape(batch, -1, 2 * width))
        x += self.summary(pool(unit_rms(x), valid[:, ::_STRIDE]))
        for level, decoder in reversed(list(enumerate(self.decoders))):
            if level < len(self.ups):
                x = skips[level] + self.ups[level](x).reshape(batch, -1, width)
            for block in decoder:
                x = block(x, valid[:, :: 2**level])
        return unit_rms(x[:, :frames])


def pool(x: Float[Array, "batch frames width"], valid: Bool[Array, "batch frames 1"]) -> Float[Array, "batch 1 width"]:
    """The mean of each clip's valid frames."""
    return jnp.sum(x * valid, 1, keepdims=True) / jnp.maximum(valid.sum(1, keepdims=True), 1)


def squash(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """About the identity near zero, and never beyond 3."""
    return x * jax.lax.rsqrt(1 + x * x / 9)


def unit_rms(x: Float[Array, "... width"]) -> Float[Array, "... width"]:
    """Scaled to a root mean square of 1."""
    return x * jax.lax.rsqrt(jnp.mean(x * x, -1, keepdims=True) + 1e-6)


def shift(values: Float[Array, "frames ..."], lag: int) -> Float[Array, "frames ..."]:
    """Row t becomes row t + lag, and zero where there is none."""
    padded = jnp.pad(values, [(max(-lag, 0), max(lag, 0))] + [(0, 0)] * (values.ndim - 1))
    return padded[max(lag, 0) :][: len(values)]


def where_valid(valid: Bool[Array, " frames"], values: Float[Array, "frames ..."]) -> Float[Array, "frames ..."]:
    """Zero in the other frames."""
    return jnp.where(jnp.expand_dims(valid, range(1, values.ndim)), values, 0)


def mean_valid(valid: Bool[Array, " frames"], values: Float[Array, "frames ..."]) -> Float[Array, "..."]:
    """The mean over the valid frames, or zero if there are none."""
    return where_valid(valid, values).sum(0) / jnp.maximum(valid.sum(), 1)


def hold(valid: Bool[Array, " frames"], values: Float[Array, "frames ..."]) -> Float[Array, "frames ..."]:
    """With each other frame replaced by the last valid one before it, or by the first frame."""
    return values[jax.lax.cummax(jnp.where(valid, jnp.arange(len(valid)), 0))]


def detail(values: Float[Array, "frames ..."], valid: Bool[Array, " frames"], lag: int) -> Float[Array, "frames ..."]:
    """What the filter (1, 2, 1) / 4, with taps `lag` apart, takes away. Nothing, where it would pass an end."""
    inside = shift(valid, -lag) & shift(valid, lag)
    return where_valid(inside, (2 * values - shift(values, -lag) - shift(values, lag)) / 4)


def blur(values: Float[Array, "frames ..."], valid: Bool[Array, " frames"], reach: int) -> Float[Array, "frames ..."]:
    """A triangular average over the valid frames, up to `reach` to each side."""

    def total(x: Array) -> Array:
        terms = [(reach + 1 - abs(lag)) * shift(x, lag) for lag in range(-reach, reach + 1) if abs(lag) < len(x)]
        return sum(terms[1:], terms[0])

    count = jnp.expand_dims(total(valid.astype(values.dtype)), range(1, values.ndim))
    return total(where_valid(valid, values)) / jnp.maximum(count, 1)


def vigour(points: Float[Array, "frames points n"], valid: Bool[Array, " frames"]) -> Float[Array, "frames points"]:
    """The root mean square of each point's second difference, over the frames around each."""
    squares = jnp.sum((4 * detail(points, valid, 1)) ** 2, -1)
    return jnp.sqrt(blur(squares, shift(valid, -1) & shift(valid, 1), _VIGOUR_REACH) + np.float32(1e-12))


def difference_bands(weights: Sequence[Array]) -> list[Array]:
    """The diagonal and two superdiagonals, over time, of weighted squared differences of order 0, 1 and 2."""
    frames, bands = len(weights[0]), [jnp.zeros_like(weights[0])] * 3
    for weight, stencil in zip(weights, _STENCILS, strict=True):
        weight = jnp.pad(weight, [(0, frames - len(weight))] + [(0, 0)] * (weight.ndim - 1))
        for start, first in enumerate(stencil):
            for k, second in enumerate(stencil[start:]):
                bands[k] += first * second * shift(weight, -start)
    return bands
