"""Sequences of poses, shaped (..., frames, joints, 4)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from nrmf_jax.geometry._so3 import as_float, normalize, relative
from nrmf_jax.sharding import auto_sharded


@jax.jit
def velocity(
    wxyz: Float[ArrayLike, "*batch frames joints 4"], fps: Float[ArrayLike, ""]
) -> Float[Array, "*batch frames joints 3"]:
    """Body-frame angular velocity in rad/s with which each frame was reached.

    `retract(q[t - 1], v[t] / fps)` is `q[t]`. The first frame repeats the second; a lone frame is at rest.
    """
    wxyz = as_float(wxyz)
    steps = relative(wxyz[..., :-1, :, :], wxyz[..., 1:, :, :]) * fps
    return _repeat_ends(steps, 1, 0, wxyz.shape[-3])


@jax.jit
def acceleration(
    wxyz: Float[ArrayLike, "*batch frames joints 4"], fps: Float[ArrayLike, ""]
) -> Float[Array, "*batch frames joints 3"]:
    """Angular acceleration in rad/s^2, centred on each frame.

    At the inner frames `v[t + 1] = v[t] + a[t] / fps`. Both end frames repeat their neighbours.
    Fewer than three frames have none.
    """
    speeds = velocity(wxyz, fps)
    return _repeat_ends(jnp.diff(speeds[..., 1:, :, :], axis=-3) * fps, 1, 1, speeds.shape[-3])


def _repeat_ends(values: Array, before: int, after: int, frames: int) -> Array:
    if values.shape[-3] == 0:
        return jnp.zeros((*values.shape[:-3], frames, *values.shape[-2:]), values.dtype)
    return jnp.concatenate([values[..., :before, :, :], values, values[..., values.shape[-3] - after :, :, :]], -3)


@jax.jit
def make_continuous(wxyz: Float[ArrayLike, "*batch frames joints 4"]) -> Float[Array, "*batch frames joints 4"]:
    """Choose signs so that neighbouring frames lie in the same hemisphere."""
    wxyz = as_float(wxyz)
    previous = jnp.concatenate([wxyz[..., :1, :, :], wxyz[..., :-1, :, :]], -3)
    flips = jnp.cumsum(jnp.sum(wxyz * previous, -1, keepdims=True) < 0, -3)
    return jnp.where(flips % 2 == 1, -wxyz, wxyz)


@jax.jit
@auto_sharded
def resample_vectors(
    values: Float[ArrayLike, "*batch frames joints n"],
    times: Float[ArrayLike, " samples"],
    valid: Bool[ArrayLike, " frames"] | None = None,
) -> Float[Array, "*batch samples joints n"]:
    """Catmull-Rom interpolation at fractional frame numbers, which are clamped to the sequence.

    A frame that is not `valid` ends the sequence for the samples beside it.
    """
    values = as_float(values)
    last = values.shape[-3] - 1
    times = jnp.clip(as_float(times), 0, last)
    index = jnp.floor(times).astype(int)
    a, b, c, d = (jnp.take(values, jnp.clip(index + shift, 0, last), -3) for shift in (-1, 0, 1, 2))
    inside = jnp.pad(jnp.ones(last + 1, bool) if valid is None else valid, (1, 2))
    t, has_a, has_d = (
        jnp.broadcast_to(x[:, None, None], b.shape) for x in (times - index, inside[index], inside[index + 3])
    )
    a = jnp.where(has_a, a, 2 * b - c)
    d = jnp.where(has_d, d, 2 * c - b)
    return b + 0.5 * t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a)))


@jax.jit
def resample(
    wxyz: Float[ArrayLike, "*batch frames joints 4"], times: Float[ArrayLike, " samples"]
) -> Float[Array, "*batch samples joints 4"]:
    """Rotations at fractional frame numbers, on a curve through the frames with continuous velocity."""
    return normalize(resample_vectors(make_continuous(wxyz), times))
