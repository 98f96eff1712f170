"""The error to expect of a fit's joints. `python -m benchmarks.doubt` checks the factors on validation motion."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax.fitting.solve.problem import Anchor
from nrmf_jax.fitting.start import Merged
from nrmf_jax.prior.denoiser import LENGTH_PER_AXIS

_SEEN, _HIDDEN = 0.85, 1.0  # the fit's error over that of the motion from which it starts
_INNER, _END = 0.8, 0.35  # powers by which a joint's error follows that of better neighbours, on bones of fixed length
_MOST = 1.0  # metres: the spread of a joint of which nothing is known


def expected_error(parents: tuple[int, ...], anchor: Anchor, guess: Merged) -> Float[Array, "frames joints"]:
    """That of the anchor or the evidence, whichever is better, as the solver improves it; and the lasting bias."""
    measured = LENGTH_PER_AXIS * jax.lax.rsqrt(guess.precision + 1e-12)
    started = jnp.where(guess.precision > 0, _SEEN, _HIDDEN) * anchor.error
    error = jnp.clip(jnp.minimum(started, measured), 1e-6, _MOST)

    linked = np.equal.outer(parents, np.arange(len(parents)))
    linked |= linked.T
    neighbours = jnp.max(error[:, None] * linked[None], -1)
    error *= jnp.minimum(neighbours / error, 1) ** np.where(linked.sum(1) > 1, _INNER, _END)[None]
    return jax.lax.stop_gradient(jnp.hypot(error, guess.bias))
