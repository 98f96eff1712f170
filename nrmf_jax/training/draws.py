"""Many small random draws from one key."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray


class Draws:
    """Hands out up to `capacity` random numbers in turn.

    Augmentation makes dozens of scalar choices. A key for each compiles to dozens of hash loops; this is one.
    """

    def __init__(self, key: PRNGKeyArray, capacity: int) -> None:
        self._numbers = jax.random.uniform(key, (capacity,), minval=1e-6, maxval=1 - 1e-6)
        self._used = 0

    def uniform(self, low: float = 0, high: float = 1, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Uniform between two bounds."""
        start, self._used = self._used, self._used + math.prod(shape)
        return low + (high - low) * self._numbers[start : self._used].reshape(shape)

    def log_uniform(self, low: float, high: float, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Uniform in the logarithm."""
        return jnp.exp(self.uniform(math.log(low), math.log(high), shape))

    def normal(self, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Standard normal."""
        return math.sqrt(2) * jax.lax.erf_inv(self.uniform(-1, 1, shape))

    def chance(self, probability: float | Array, shape: tuple[int, ...] = ()) -> Bool[Array, "..."]:
        """True with the given probability."""
        return self.uniform(shape=shape) < probability
