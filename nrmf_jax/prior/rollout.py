"""Random motion, before refinement: proposed accelerations go through the RMF-Integrator, and the root follows."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.prior.dynamics import HORIZON, Instant
from nrmf_jax.prior.integration import integrate
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.sampling import sample_pose

BLOCK = 8 * HORIZON  # frames a call, so that one program serves every length
_MEMORY = 0.8  # the correlation of noisy velocities across one horizon
_UP = np.array([0, 1, 0], np.float32)


@jax.jit
def first_instant(prior: Prior, key: PRNGKeyArray, temperature: float) -> Instant:
    """A random instant above the origin, heading along +Z."""
    if prior.dynamics is None:
        pose = sample_pose(prior, key, 1, temperature=temperature).pose[0]
        return place(prior, pose, jnp.zeros((len(pose), 3)))
    noise = temperature**0.5 * jax.random.normal(key, prior.dynamics.centre.shape)
    return prior.dynamics.first(prior.statistics.mean_pose, noise)


@jax.jit
def place(prior: Prior, pose: Float[Array, "joints 4"], velocity: Float[Array, "joints 3"]) -> Instant:
    """A pose and its velocity above the origin, with the root that the heads infer."""
    pose = geometry.normalize(pose)
    root = prior.heads(prior.features(pose, velocity))
    up = geometry.normalize(root.up)
    tilt = geometry.normalize(jnp.concatenate([1 + up[1:2], jnp.cross(up, _UP)]))
    rates = jnp.concatenate([root.turn[None], velocity, geometry.rotate(tilt, root.velocity)[None]])
    return Instant(jnp.concatenate([tilt[None], pose]), root.height * _UP, rates / prior.config.fps)


@jax.jit
def roll_out(prior: Prior, key: PRNGKeyArray, now: Instant, temperature: float) -> tuple[Instant, tuple[Array, Array]]:
    """The instant `BLOCK` frames later, and the rotations and translation of the frames up to it."""
    fps = prior.config.fps

    def advance(now: Instant, noise: Array) -> tuple[Instant, tuple[Array, Array]]:
        if prior.dynamics is None:
            changes = _noisy_accelerations(prior, now, noise[0, 1:-1])
        else:
            changes = prior.dynamics.accelerations(prior.statistics.mean_pose, now, noise)
        # The integrator reports a frame with the acceleration that leaves it, so the last needs a stand-in.
        accelerations = jnp.pad(changes[:, 1:-1] * fps**2, ((0, 1), (0, 0), (0, 0)))
        body = integrate(prior, now.rotations[1:], now.step[1:-1] * fps, accelerations, steps=1)
        steps = now.step[None] + jnp.cumsum(changes, 0)
        roots = jax.lax.scan(lambda root, turn: (geometry.retract(root, turn),) * 2, now.rotations[0], steps[:, 0])[1]
        rotations = jnp.concatenate([roots[:, None], body.pose[1:]], 1)
        translation = now.translation[None] + jnp.cumsum(steps[:, -1], 0)
        later = Instant(rotations[-1], translation[-1], steps[-1].at[1:-1].set(body.velocity[-1] / fps))
        return later, (rotations, translation)

    noise = temperature**0.5 * jax.random.normal(key, (BLOCK // HORIZON, 2, *now.step.shape))
    last, frames = jax.lax.scan(advance, now, noise)
    return last, jax.tree.map(lambda x: x.reshape(BLOCK, *x.shape[2:]), frames)


def _noisy_accelerations(prior: Prior, now: Instant, noise: Float[Array, "joints 3"]) -> Array:
    """The paper's proposal: a noisy transition for the joints, and the heads' for the root."""
    fps, root = prior.config.fps, now.rotations[0]
    guess = prior.heads(prior.features(now.rotations[1:], now.step[1:-1] * fps))
    joints = _MEMORY * now.step[1:-1] + (1 - _MEMORY**2) ** 0.5 * prior.unit(1) * noise / fps
    # Tilt and height would drift if only their rates were followed.
    lean = jnp.cross(geometry.normalize(guess.up), geometry.rotate(geometry.inverse(root), _UP))
    turn = guess.turn / fps + lean / (2 * HORIZON)
    move = (geometry.rotate(root, guess.velocity) / fps).at[1].set((guess.height - now.translation[1]) / (2 * HORIZON))
    wanted = jnp.concatenate([turn[None], joints, move[None]])
    return jnp.broadcast_to((wanted - now.step) / HORIZON, (HORIZON, *wanted.shape))
