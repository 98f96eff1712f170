"""How noisy 3D joints are, from the joints alone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.prior.initialiser import MIN_NOISE

DEFAULT_NOISE = 0.005
_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_ENOUGH = 12


def estimate_noise(
    parents: tuple[int, ...], joints: Float[Array, "frames joints 3"], confidence: Float[Array, "frames joints"]
) -> Float[Array, ""]:
    """The standard deviation per axis, in metres, of a joint with confidence 1.

    Bones keep their length however fast the body moves and however far apart the frames are, so the scatter of the
    lengths is noise. Where no bone has both ends seen, fourth differences in time serve; failing that, 5 mm.
    """
    above = np.array(parents[1:], int)
    variance = jnp.where(confidence > 0, 1 / jnp.where(confidence > 0, confidence, 1), jnp.nan)
    scale = jnp.sqrt(variance[:, 1:] + variance[:, above])
    lengths = geometry.safe_norm(joints[:, 1:] - joints[:, above]) + 0 * scale
    usual, seen = jnp.nanmedian(lengths, 0, keepdims=True), jnp.isfinite(lengths).sum(0, keepdims=True)
    # A bone that is short beside the noise scatters too little, and a few samples lie close to their own median.
    useful = (usual >= jnp.nanmedian(usual)) & (seen > 1)
    scatter = jnp.where(useful, jnp.abs(lengths - usual) / scale * seen / jnp.maximum(seen - 0.8, 0.2), jnp.nan)

    rough = jnp.abs(jnp.diff(jnp.where(confidence[..., None] > 0, joints, jnp.nan), 4, axis=0))
    rough = jnp.append(rough / jnp.sqrt(70 * variance[2:-2, :, None]), jnp.nan)
    noise = jnp.select(
        [jnp.isfinite(scatter).sum() >= _ENOUGH, jnp.isfinite(rough).sum() >= _ENOUGH],
        [_MAD * jnp.nanmedian(scatter), _MAD * jnp.nanmedian(rough)],
        DEFAULT_NOISE,
    )
    return jnp.maximum(noise, MIN_NOISE)
