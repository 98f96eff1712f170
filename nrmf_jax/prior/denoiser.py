"""A noise-conditioned field over masked clips, which turns the initialiser's one guess into a distribution.

It works on the residual: real joints minus the guessed ones, in the guess's moving frame and in units of its spread.
Given a residual with Gaussian noise of a known level, it estimates the clean one. The difference of the two is the
displacement back to real motion that agrees with the evidence.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool, Float

from nrmf_jax.body import contacts, human
from nrmf_jax.prior.temporal import UNet, blur, squash

Result = TypeVar("Result")

# Motion has few degrees of freedom, so only noise many times its size hides it.
LEAST_LEVEL, MOST_LEVEL = 0.3, 40.0
_JOINTS = len(human.NAMES)
_CONTACTS = len(contacts.JOINTS) + len(contacts.TRUNK)
_FOLD = 2  # frames that the network takes as one
_FREQUENCIES = np.array([0.3, 0.6, 1.2, 2.4], np.float32)  # per unit of the level's logarithm
_NEAR, _FAR = 3, 9  # frames to each side in two averages, each of which reduces the noise's variance by 1.5 (reach + 1)
LENGTH_PER_AXIS = 1.6  # the mean length of a standard normal vector in space
_LEAST_UNIT = 0.01  # metres, so that the residuals of joints that were seen exactly count for little


class Condition(NamedTuple):
    """What the initialiser made of the evidence."""

    hidden: Float[Array, "batch frames width"]
    pose: Float[Array, "batch frames 22 3"]  # the guess in its moving frame, less a usual pose
    spread: Float[Array, "batch frames 22"]
    valid: Bool[Array, "batch frames"]

    @property
    def unit(self) -> Float[Array, "batch frames 22 1"]:
        """The metres that a residual of 1 stands for."""
        return (self.spread / LENGTH_PER_AXIS + _LEAST_UNIT)[..., None]


class Denoised(NamedTuple):
    """The clean residual, and the changes of the guess's rotations and contacts that go with it."""

    residual: Float[Array, "batch frames 22 3"]
    rotation_features: Float[Array, "batch frames 22 6"]
    contact_logits: Float[Array, "batch frames contacts"]


class Denoiser(UNet):
    """Works at half the frame rate, since it runs many times for each sample."""

    def __init__(self, width: int, condition_width: int, *, rngs: nnx.Rngs) -> None:
        super().__init__(width, rngs=rngs)
        self.embed = nnx.Linear(_JOINTS * 13 + condition_width + 8 * len(_FREQUENCIES), width, rngs=rngs)
        outputs = _FOLD * (_JOINTS * 10 + _CONTACTS)
        self.out = nnx.Linear(width, outputs, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self, noisy: Float[Array, "batch frames 22 3"], level: Float[Array, " batch"], condition: Condition
    ) -> Denoised:
        """Remove noise whose standard deviation is `level`."""
        batch, frames = condition.valid.shape
        variance = level[:, None, None, None] ** 2

        def average(reach: int) -> tuple[Array, Array]:
            """A moving average, and its variance if the residual's is 1."""
            blurred = jax.vmap(functools.partial(blur, reach=reach))(noisy, condition.valid)
            return blurred, 1 + variance / (1.5 * reach + 1.5)

        (near, near_variance), (far, far_variance) = average(_NEAR), average(_FAR)
        filtered = near / near_variance
        per_joint = [
            noisy * jax.lax.rsqrt(1 + variance),
            near * jax.lax.rsqrt(near_variance),
            far * jax.lax.rsqrt(far_variance),
            squash(5 * (condition.pose + filtered * condition.unit)),
            0.5 * jnp.log(condition.unit / (4 * _LEAST_UNIT)),
        ]
        phases = jnp.log(level)[:, None, None] * _FREQUENCIES[None, None]
        waves = jnp.tile(2 * jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], -1), (1, frames, 4))
        inputs = jnp.concatenate(
            [*(part.reshape(batch, frames, -1) for part in per_joint), condition.hidden, waves], -1
        )

        valid = condition.valid[..., None]
        inputs = jnp.pad(inputs * valid, ((0, 0), (0, -frames % _FOLD), (0, 0)))
        folded = inputs.reshape(batch, -1, _FOLD, inputs.shape[-1]).mean(2)
        output = self.out(self.transform(self.embed(folded), valid[:, ::_FOLD]))
        output = output.reshape(batch, inputs.shape[1], -1)[:, :frames]
        output, contact_logits = jnp.split(output, [_JOINTS * 10], -1)
        shift, gate, features = jnp.split(output.reshape(batch, frames, _JOINTS, 10), [3, 4], -1)
        return Denoised((1 + gate) * filtered + shift, 0.5 * features, 3 * contact_logits)


def descend_levels(
    denoise: Callable[[Array, Array], tuple[Result, Array]], noise: Float[Array, "..."], levels: Float[np.ndarray, " n"]
) -> Result:
    """Carry standard normal noise to a sample, through noise `levels` that fall by a constant factor.

    From a noisy sample and its level, `denoise` gives any result and an estimate of the clean sample. The last result
    is returned. The steps are those of DPM-Solver++(2M) (Lu et al., 2022) on the probability flow.
    """
    ratio = levels[1] / levels[0]

    def step(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Result]:
        (noisy, before), (level, extrapolation) = carry, row
        result, clean = denoise(noisy, level)
        target = clean + extrapolation * (clean - before)
        return (target + ratio * (noisy - target), clean), result

    extrapolations = np.float32(0.5) * (np.arange(len(levels)) > 0)
    results = jax.lax.scan(step, (levels[0] * noise, 0 * noise), jnp.array([levels, extrapolations]).T)[1]
    return jax.tree.map(lambda result: result[-1], results)
