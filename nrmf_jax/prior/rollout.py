"""Random motion, before refinement: proposed accelerations go through the RMF-Integrator, and the root follows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.prior.dynamics import HORIZON, Frames, displace, join_root, split_root
from nrmf_jax.prior.integration import integrate
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.motion_features import lever
from nrmf_jax.prior.sampling import sample_pose
from nrmf_jax.sharding import varying_like

BLOCK = 4 * HORIZON  # frames a call, so that one program serves every length
_CANDIDATES = 2  # a rollout slows down more readily than it sets off, so it starts from the fastest of a few
# Standing is easier to enter than to leave. So while a rollout is slow its bias grows, and of a few proposals it
# then favours the fastest. Speeds are the mean over joints, in levers a frame.
_PROPOSALS = 6
_TARGET_SPEED = 0.06  # above which the bias falls: about half a metre a second
_BIAS_GAIN = 0.25  # what one horizon of stillness adds to the bias
_MAX_BIAS = 6.0
_TEMPERATURE_GAIN = 0.15  # the share by which each unit of bias raises the temperature
_MEMORY = 0.93  # the correlation of noisy velocities from frame to frame


class RolloutState(NamedTuple):
    """The present instant, and the power of speed by which the next proposals are weighted."""

    now: Frames
    speed_bias: Float[Array, ""]


@jax.jit
def first_instant(prior: Prior, key: PRNGKeyArray) -> Frames:
    """A random instant above the origin, heading along +Z."""
    if prior.dynamics is not None:
        draw = functools.partial(prior.dynamics.first, prior.statistics.mean_pose, temperature=1.0)
        drawn = jax.vmap(draw)(jax.random.split(key, _CANDIDATES))
        fastest = jnp.argmax(jnp.linalg.norm(drawn.translation[:, 1] - drawn.translation[:, 0], axis=-1))
        return Frames(drawn.rotations[fastest], drawn.translation[fastest])
    pose = sample_pose(prior, key, 1).pose[0]
    return place(prior, pose, jnp.zeros((len(pose), 3)))


@jax.jit
def place(prior: Prior, pose: Float[Array, "joints 4"], velocity: Float[Array, "joints 3"]) -> Frames:
    """A pose and its velocity as an instant above the origin, with the root that the heads infer."""
    pose = geometry.normalize(pose)
    tilt, height, turn, move = _ask_heads(prior, pose, velocity)
    step = jnp.concatenate([jnp.zeros((1, 3)).at[0, 1].set(turn), velocity / prior.config.fps, move[None]])
    rotations = jnp.concatenate([geometry.exp(tilt)[None], pose])
    return displace(rotations, jnp.zeros(3).at[1].set(height), jnp.stack([-step, 0 * step]))


@jax.jit
def roll_out(prior: Prior, key: PRNGKeyArray, state: RolloutState, temperature: float) -> tuple[RolloutState, Frames]:
    """The state `BLOCK` frames later, and the frames up to then."""
    fps = prior.config.fps

    def advance(state: RolloutState, key: PRNGKeyArray) -> tuple[RolloutState, Frames]:
        now, bias = state
        if prior.dynamics is None:
            velocities = _noisy_velocities(prior, key, now, temperature)
        else:
            proposal, bias = _propose(prior, key, state, temperature)
            velocities = geometry.velocity(jnp.concatenate([now.rotations, proposal.rotations])[:, 1:], fps)[1:]
        # The integrator reports a frame with the acceleration that leaves it, so the last needs a stand-in.
        accelerations = jnp.diff(velocities, axis=0, append=velocities[-1:]) * fps
        pose, velocity, _ = integrate(prior, now.rotations[1, 1:], velocities[0], accelerations, steps=1)
        if prior.dynamics is None:
            roots, translation = _follow_heads(prior, now, pose[1:], velocity[1:])
        else:
            roots, translation = proposal.rotations[:, 0], proposal.translation
        frames = Frames(jnp.concatenate([roots[:, None], pose[1:]], 1), translation)
        # A projection of the pose is no movement, and must not be carried on as one.
        before = frames.rotations[-2].at[1:].set(geometry.retract(pose[-1], -velocity[-1] / fps))
        return RolloutState(Frames(jnp.stack([before, frames.rotations[-1]]), translation[-2:]), bias), frames

    last, frames = jax.lax.scan(
        advance, varying_like(state, key, temperature, prior), jax.random.split(key, BLOCK // HORIZON)
    )
    return last, jax.tree.map(lambda x: x.reshape(BLOCK, *x.shape[2:]), frames)


def _propose(
    prior: Prior, key: PRNGKeyArray, state: RolloutState, temperature: float
) -> tuple[Frames, Float[Array, ""]]:
    """The dynamics' next frames, and the bias after them."""
    assert prior.dynamics is not None
    keys = jax.random.split(key, _PROPOSALS + 1)
    draw = functools.partial(prior.dynamics.next, prior.statistics.mean_pose)
    warmer: Any = temperature * (1 + _TEMPERATURE_GAIN * state.speed_bias)
    proposals = jax.vmap(lambda key: draw(key, state.now, warmer))(keys[1:])
    joints = forward_kinematics(prior.skeleton, *proposals)[0] / lever(prior.skeleton)
    speeds = geometry.safe_norm(joints[:, -1] - joints[:, 0]).mean(1) / (HORIZON - 1) + 1e-6
    chosen = jax.random.categorical(keys[0], state.speed_bias * jnp.log(speeds))
    bias = state.speed_bias + _BIAS_GAIN * (1 - speeds[chosen] / _TARGET_SPEED)
    return jax.tree.map(lambda leaf: leaf[chosen], proposals), jnp.clip(bias, 0, _MAX_BIAS)


def _noisy_velocities(prior: Prior, key: PRNGKeyArray, now: Frames, temperature: float) -> Float[Array, "_ joints 3"]:
    """The paper's proposal: the present velocity, then random transitions at each joint's usual rate."""
    velocity = geometry.relative(*now.rotations[:, 1:]) * prior.config.fps
    spread = ((1 - _MEMORY**2) * temperature) ** 0.5 * prior.unit(1)[None]
    kicks = jnp.concatenate([velocity[None], spread * jax.random.normal(key, (HORIZON, *velocity.shape))])
    lags = np.subtract.outer(range(HORIZON + 1), range(HORIZON + 1))
    return jnp.einsum("ts,sjx->tjx", np.tril(_MEMORY**lags).astype(np.float32), kicks)


def _follow_heads(prior: Prior, now: Frames, pose: Array, velocity: Array) -> tuple[Array, Array]:
    """The root's rotations and path under these frames. Tilt and height are eased in; their rates would drift."""
    tilt, height, turn, move = jax.vmap(_ask_heads, (None, 0, 0))(prior, pose, velocity)
    (facing, leaning), ease = split_root(now.rotations[1, 0]), np.linspace(0, 1, HORIZON + 1, dtype=np.float32)[1:]
    heading, (x, y, z) = facing + jnp.cumsum(turn), now.translation[1]
    travel = jnp.cumsum(geometry.rotate(join_root(heading, jnp.zeros(3)), move), 0)
    path = jnp.stack([x + travel[:, 0], y + ease * (height - y), z + travel[:, 2]], -1)
    return join_root(heading, leaning[None] + ease[:, None] * (tilt - leaning[None])), path


def _ask_heads(prior: Prior, pose: Array, velocity: Array) -> tuple[Array, Array, Array, Array]:
    """The root's tilt and height, and one frame's change of heading and travel along the heading."""
    root, fps = prior.infer_root(pose, velocity), prior.config.fps
    x, y, z = up = geometry.normalize(root.up)
    tilt = geometry.normalize(jnp.stack([1 + y + 1e-4, -z, 0 * y, x]))
    return geometry.log(tilt), root.height, root.turn @ up / fps, geometry.rotate(tilt, root.velocity) / fps
