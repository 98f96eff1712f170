"""Learned dynamics: two small flows, which draw a first instant and the frames that follow an instant.

The distance fields are flat on the plausible set. They say what may happen next, but not what usually does.

What follows is a linear forecast plus principal components of its error, whose coefficients a flow draws. Untrained,
that is a stable Gaussian process with about the data's covariance; training sharpens it into steps and gestures.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.prior.fields import MLP
from nrmf_jax.sharding import varying_like

HORIZON = 12  # frames drawn at once
FIRST_COMPONENTS, NEXT_COMPONENTS = 80, 96
LIMIT = 6.0  # standard deviations at which coefficients are clipped
_EULER_STEPS = 16
_FREQUENCIES = np.array([1, 2, 4, 8], np.float32)
_UP, _LEVEL = np.array([0, 1, 0], np.float32), np.array([1, 0, 1], np.float32)


class Frames(NamedTuple):
    """A whole body in the world. An instant is two frames: the one before, and the present."""

    rotations: Float[Array, "frames joints 4"]
    translation: Float[Array, "frames 3"]


class Flow(nnx.Module):
    """Carries standard normal noise to data of unit scale, along `cos(angle) data + sin(angle) noise`."""

    def __init__(self, size: int, conditions: int, hidden: tuple[int, ...], *, rngs: nnx.Rngs) -> None:
        self.network = MLP((size + 2 * len(_FREQUENCIES) + conditions, *hidden, 2 * size), rngs=rngs)

    def __call__(
        self, x: Float[Array, "*batch size"], angle: Float[Array, "*batch"], given: Float[Array, "*batch conditions"]
    ) -> Float[Array, "*batch size"]:
        """The expected derivative of `x` by the angle. It is zero where the data is standard normal itself."""
        phases = jnp.stack([angle * frequency for frequency in _FREQUENCIES], -1)
        inputs = jnp.concatenate([x, 2 * jnp.cos(phases), 2 * jnp.sin(phases), given], -1)
        shift, gain = jnp.split(self.network(inputs), 2, -1)
        return shift + gain * x

    def draw(self, key: PRNGKeyArray, given: Float[Array, " conditions"], temperature: float) -> Float[Array, " size"]:
        """One sample, from noise whose variance is the temperature."""
        length = np.pi / 2 / _EULER_STEPS

        def step(x: Array, angle: Array) -> tuple[Array, None]:
            return jnp.clip(x - length * self(x, angle, given), -LIMIT, LIMIT), None

        noise = temperature**0.5 * jax.random.normal(key, (self.network.out.out_features // 2,))
        return jax.lax.scan(
            step, varying_like(noise, given, self), (jnp.arange(_EULER_STEPS, 0.0, -1) - 0.25) * length
        )[0]


class Dynamics(NamedTuple):
    """The flows for the first instant and the next frames, and what turns their coefficients into motion.

    Attributes:
      centre: Of `describe`. Features are its differences from this, divided by `scale`.
      forecast: From features and a constant to the steps of the next frames, in units of `scale[1]`.
    """

    flows: tuple[Flow, Flow]
    centre: Float[Array, "2 rows 3"]
    scale: Float[Array, "2 rows 1"]
    first_basis: Float[Array, "first features"]
    forecast: Float[Array, "features+1 steps"]
    next_basis: Float[Array, "next steps"]

    def first(self, mean_pose: Float[Array, "joints-1 4"], key: PRNGKeyArray, temperature: float) -> Frames:
        """A random instant above the origin, heading along +Z."""
        features = self.flows[0].draw(key, jnp.zeros(0), temperature) @ self.first_basis
        place, step = self.centre + self.scale * features.reshape(self.centre.shape)
        rotations = jnp.concatenate([geometry.exp(place[0] * _LEVEL)[None], geometry.retract(mean_pose, place[1:-1])])
        return displace(rotations, place[-1] * _UP, jnp.stack([-step, 0 * step]))

    def next(self, mean_pose: Float[Array, "joints-1 4"], key: PRNGKeyArray, now: Frames, temperature: float) -> Frames:
        """`HORIZON` random frames that follow an instant."""
        features = ((describe(mean_pose, now) - self.centre) / self.scale).ravel()
        surprise = self.flows[1].draw(key, jnp.arcsinh(features), temperature) @ self.next_basis
        steps = (jnp.append(features, 1) @ self.forecast + surprise).reshape(HORIZON, -1, 3) * self.scale[1:]
        return displace(now.rotations[1], now.translation[1], jnp.cumsum(steps, 0))


def init_dynamics(joints: int, width: int, *, rngs: nnx.Rngs) -> Dynamics:
    """Untrained dynamics for a skeleton of `joints` joints, the root included."""
    rows = joints + 1
    features, steps = 6 * rows, 3 * HORIZON * rows
    first, following = min(FIRST_COMPONENTS, features), min(NEXT_COMPONENTS, steps)
    flows = Flow(first, 0, (width,) * 3, rngs=rngs), Flow(following, features, (width,) * 4, rngs=rngs)
    matrices = map(jnp.zeros, [(first, features), (features + 1, steps), (following, steps)])
    return Dynamics(flows, jnp.zeros((2, rows, 3)), jnp.ones((2, rows, 1)), *matrices)


def describe(mean_pose: Float[Array, "joints-1 4"], now: Frames) -> Float[Array, "2 joints+1 3"]:
    """An instant without its heading and its place on the floor: the tilt, pose and height, then the last step."""
    tilt, pose = split_root(now.rotations[1, 0])[1], geometry.relative(mean_pose, now.rotations[1, 1:])
    return jnp.stack([jnp.concatenate([tilt[None], pose, now.translation[1:2] * _UP[None]]), -displacements(now)[0]])


def displacements(frames: Frames) -> Float[Array, "frames joints+1 3"]:
    """Each frame's difference from the second.

    The first row is the root's change of tilt, with that of its heading in the middle. Then come the joints' body-frame
    rotations, and last the root's travel as seen along its heading.
    """
    heading, tilt = split_root(frames.rotations[:, 0])
    heading = jnp.unwrap(heading)
    root = (tilt - tilt[1:2]).at[:, 1].set(heading - heading[1])
    travel = geometry.rotate(_about_vertical(-heading[1]), frames.translation - frames.translation[1:2])
    joints = geometry.relative(frames.rotations[1:2, 1:], frames.rotations[:, 1:])
    return jnp.concatenate([root[:, None], joints, travel[:, None]], 1)


def displace(rotations: Float[Array, "joints 4"], translation: Float[Array, " 3"], moves: Array) -> Frames:
    """The inverse of `displacements`: the frames that differ from this one by `moves`."""
    heading, tilt = split_root(rotations[0])
    root = join_root(heading + moves[:, 0, 1], tilt[None] + moves[:, 0] * _LEVEL[None])
    path = translation[None] + geometry.rotate(_about_vertical(heading), moves[:, -1])
    return Frames(jnp.concatenate([root[:, None], geometry.retract(rotations[1:], moves[:, 1:-1])], 1), path)


def split_root(root: Float[Array, "*batch 4"]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch 3"]]:
    """A rotation as a heading about the vertical, after a tilt about a level axis."""
    heading = 2 * jnp.arctan2(root[..., 2], root[..., 0])
    return heading, geometry.relative(_about_vertical(heading), root)


def join_root(heading: Float[Array, "*batch"], tilt: Float[Array, "*batch 3"]) -> Float[Array, "*batch 4"]:
    """The inverse of `split_root`."""
    return geometry.retract(_about_vertical(heading), tilt)


def _about_vertical(angle: Float[Array, "*batch"]) -> Float[Array, "*batch 4"]:
    return jnp.stack([jnp.cos(angle / 2), 0 * angle, jnp.sin(angle / 2), 0 * angle], -1)
