"""Learned dynamics: two small flows, which draw a first instant and the accelerations that follow an instant.

The distance fields are flat on the plausible set. They say what may happen next, but not what usually does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.prior.fields import MLP

HORIZON = 4  # frames of acceleration drawn at once
# Over those frames an acceleration is a mean plus a slope, which suffices to reach any pose at any velocity.
BASIS = np.stack([np.ones(HORIZON), np.arange(HORIZON) - (HORIZON - 1) / 2]).astype(np.float32)
_EULER_STEPS = 16
_CODE = 96
_FREQUENCIES = np.array([1, 2, 4, 8], np.float32)
_UP = np.array([0, 1, 0], np.float32)


class Instant(NamedTuple):
    """A whole body in the world, and the step with which it got there.

    Attributes:
      step: Each joint's body-frame rotation since the frame before and, in the last row, the root's displacement.
    """

    rotations: Float[Array, "joints 4"]
    translation: Float[Array, " 3"]
    step: Float[Array, "joints+1 3"]


class Flow(nnx.Module):
    """Carries standard normal noise to data of unit scale, along `cos(angle) data + sin(angle) noise`."""

    def __init__(self, size: int, conditions: int, width: int, *, rngs: nnx.Rngs) -> None:
        self.network = MLP((size + 2 * len(_FREQUENCIES) + conditions, width, width, width, size), rngs=rngs)
        self.gain = nnx.Linear(2 * len(_FREQUENCIES), size, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self, x: Float[Array, "*batch size"], angle: Float[Array, "*batch"], code: Float[Array, "*batch conditions"]
    ) -> Float[Array, "*batch size"]:
        """The expected derivative of `x` by the angle. It is zero where the data is standard normal itself."""
        phases = jnp.stack([angle * frequency for frequency in _FREQUENCIES], -1)
        clock = jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], -1)
        return self.network(jnp.concatenate([x, 2 * clock, code], -1)) + self.gain(clock) * x

    def transport(self, noise: Float[Array, " size"], code: Float[Array, " conditions"]) -> Float[Array, " size"]:
        """The sample that this noise leads to."""
        length = np.pi / 2 / _EULER_STEPS
        angles = (np.arange(_EULER_STEPS, 0, -1, dtype=np.float32) - 0.25) * length
        return jax.lax.scan(lambda x, angle: (x - length * self(x, angle, code), None), noise, angles)[0]


class Networks(nnx.Module):
    """`first` draws an instant. `forecast` gives the centre and spread of what follows one, and `rest` its shape."""

    def __init__(self, size: int, width: int, *, rngs: nnx.Rngs) -> None:
        self.first = Flow(size, 0, width, rngs=rngs)
        self.encoder = MLP((size, width, width, width, 2 * size + _CODE), rngs=rngs)
        self.rest = Flow(size, _CODE, width, rngs=rngs)

    def forecast(self, features: Float[Array, "*batch size"]) -> tuple[Array, Array, Array]:
        """A centre, a spread, and the code on which `rest` is conditioned."""
        size = features.shape[-1]
        centre, spread, code = jnp.split(self.encoder(features), [size, 2 * size], -1)
        return centre, 0.02 + jax.nn.softplus(spread), code


class Dynamics(NamedTuple):
    """The networks, and the centre and scales of their data."""

    networks: Networks
    centre: Float[Array, "2 joints+1 3"]  # of `describe`
    scale: Float[Array, "2 joints+1 3"]
    push_scale: Float[Array, "2 joints+1 3"]  # of the coefficients of `BASIS`

    def encode(self, description: Float[Array, "2 joints+1 3"]) -> Float[Array, " size"]:
        """Features of about unit scale. Speeds have long tails, which are drawn in."""
        place, step = (description - self.centre) / self.scale
        return jnp.stack([place, jnp.arcsinh(2 * step)]).ravel()

    def first(self, mean_pose: Float[Array, "joints-1 4"], noise: Float[Array, "2 joints+1 3"]) -> Instant:
        """An instant above the origin, heading along +Z, from standard normal noise."""
        place, step = self.networks.first.transport(noise.ravel(), jnp.zeros(0)).reshape(noise.shape)
        place, step = self.centre + self.scale * jnp.stack([place, jnp.sinh(jnp.clip(step, -4, 4)) / 2])
        return Instant(geometry.retract(_with_root(mean_pose), place[:-1]), place[-1] * _UP, step)

    def accelerations(
        self, mean_pose: Float[Array, "joints-1 4"], now: Instant, noise: Float[Array, "2 joints+1 3"]
    ) -> Float[Array, "horizon joints+1 3"]:
        """The changes of `now.step` over the next `HORIZON` frames, from standard normal noise."""
        # Clipping keeps a rollout from feeding on its own excess.
        centre, spread, code = self.networks.forecast(jnp.clip(self.encode(describe(mean_pose, now)), -5, 5))
        push = centre + spread * self.networks.rest.transport(noise.ravel(), code)
        push = turn_root(heading(now.rotations[0]), push.reshape(noise.shape) * self.push_scale)
        return jnp.einsum("kt,kjx->tjx", BASIS, push)


def init_dynamics(joints: int, width: int, *, rngs: nnx.Rngs) -> Dynamics:
    """Untrained dynamics for a skeleton of `joints` joints, the root included."""
    ones = jnp.ones((2, joints + 1, 3))
    return Dynamics(Networks(ones.size, width, rngs=rngs), 0 * ones, ones, ones)


def describe(mean_pose: Float[Array, "joints-1 4"], now: Instant) -> Float[Array, "2 joints+1 3"]:
    """An instant without its heading and its place on the floor: the pose and height, then the step."""
    back = geometry.inverse(heading(now.rotations[0]))
    rotations = now.rotations.at[0].set(geometry.multiply(back, now.rotations[0]))
    place = jnp.concatenate([geometry.relative(_with_root(mean_pose), rotations), (now.translation * _UP)[None]])
    return jnp.stack([place, turn_root(back, now.step)])


def heading(root: Float[Array, " 4"]) -> Float[Array, " 4"]:
    """The part of a rotation that is about the vertical."""
    twist = root * np.array([1, 0, 1, 0], np.float32)
    return jnp.where(twist @ twist > 1e-8, geometry.normalize(twist), geometry.identity())


def turn_root(rotation: Float[Array, " 4"], steps: Float[Array, "*batch rows 3"]) -> Float[Array, "*batch rows 3"]:
    """Steps with their last row, the root's displacement, rotated."""
    return steps.at[..., -1, :].set(geometry.rotate(rotation, steps[..., -1, :]))


def _with_root(pose: Float[Array, "joints-1 4"]) -> Float[Array, "joints 4"]:
    return jnp.concatenate([geometry.identity((1,)), pose])
