"""The one estimator of noise: the robust scale of what would be zero without it. It has no gradient.

Two things are nearly zero in any real motion: fourth differences in time, and changes in the length of a bone.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from nrmf_jax.arrays import is_traced
from nrmf_jax.errors import InputError

_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_FOURTH_DIFFERENCE = 70  # the variance of that of unit white noise
_ENOUGH = 12  # samples


def check_noise(noise: ArrayLike | None) -> None:
    """Raise `InputError` unless this is a standard deviation or None."""
    if noise is not None and not is_traced(noise) and not (np.all(np.isfinite(noise)) and np.min(noise) >= 0):
        raise InputError(f"`noise` is {noise}; give a standard deviation")


def estimate_noise(
    *candidates: Float[Array, "..."], default: float, axis: int | None = None, enough: int = _ENOUGH
) -> Float[Array, "..."]:
    """The standard deviation of the first of these sets of errors that has enough, ignoring NaN."""
    noise = jnp.asarray(default)
    for errors in reversed(candidates):
        errors = jnp.abs(jax.lax.stop_gradient(errors.ravel() if axis is None else jnp.moveaxis(errors, axis, 0)))
        if len(errors):
            count = jnp.isfinite(errors).sum(0)
            median = jnp.take_along_axis(jnp.sort(errors, 0), count[None] // 2, 0)[0]  # NaN sorts last
            noise = jnp.where(count >= enough, _MAD * median, noise)
    return noise


def roughness(
    tracks: Float[Array, "frames points n"], confidence: Float[Array, "frames points"] | None = None
) -> Float[Array, "frames-4 points n"]:
    """Fourth differences, scaled to the noise per axis at confidence 1. NaN near what is missing."""
    if confidence is None:
        return jnp.diff(tracks, 4, axis=0) / _FOURTH_DIFFERENCE**0.5
    tracks, confidence = jax.lax.stop_gradient((tracks, confidence))
    return roughness(jnp.where(confidence[..., None] > 0, tracks, jnp.nan)) * jnp.sqrt(confidence[2:-2, :, None])


def stretch(
    points: Float[Array, "frames points 3"],
    confidence: Float[Array, "frames points"],
    pairs: tuple[Int[ArrayLike, " pairs"], Int[ArrayLike, " pairs"]],
) -> tuple[Float[Array, "frames pairs"], Float[Array, " pairs"]]:
    """How far rigid pairs of points are from their usual distance, scaled likewise; and that distance.

    This holds however fast the body moves and however far apart the frames are.
    """
    first, second = pairs
    points, confidence = jax.lax.stop_gradient((points, confidence))
    variance = 1 / jnp.where(confidence > 0, confidence, jnp.nan)
    scale = jnp.sqrt(variance[:, first] + variance[:, second])
    return length_scatter(jnp.linalg.norm(points[:, first] - points[:, second], axis=-1) + 0 * scale, scale)


def length_scatter(lengths: Float[Array, "frames pairs"], scale: ArrayLike) -> tuple[Array, Float[Array, " pairs"]]:
    """`stretch` of lengths that are NaN where missing, and that err by `scale` times the noise."""
    usual = jnp.nanmedian(lengths, 0, keepdims=True)
    seen = jnp.isfinite(lengths).sum(0, keepdims=True)
    # A few samples lie close to their own median.
    return jnp.where(seen > 1, (lengths - usual) / scale * seen / (seen - 0.8), jnp.nan), usual[0]
