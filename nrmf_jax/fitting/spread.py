"""The error to expect of a fit's joints."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nrmf_jax.fitting.solve.problem import Anchor
from nrmf_jax.fitting.start import Merged
from nrmf_jax.prior.denoiser import LENGTH_PER_AXIS

CALIBRATION = 1.0  # the fit's error over that which the initialiser expects of itself: `python -m benchmarks.doubt`
_MOST = 1.0  # metres: the spread of a joint of which nothing is known


def expected_error(anchor: Anchor, guess: Merged) -> Float[Array, "frames joints"]:
    """That of the motion from which the fit starts, or of the evidence if it is better; and the evidence's bias."""
    measured = LENGTH_PER_AXIS * jax.lax.rsqrt(guess.precision + 1e-12)
    random = jnp.minimum(jnp.minimum(CALIBRATION * anchor.error, measured), _MOST)
    return jax.lax.stop_gradient(jnp.hypot(random, guess.bias))
