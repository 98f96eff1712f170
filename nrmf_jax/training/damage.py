"""The kinds of damage that the initialiser learns to undo, drawn at random and in combination."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nrmf_jax.body import human
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.motion_features import NO_FLOOR
from nrmf_jax.training.draws import Draws


def _joints(*parts: str, side: str = "") -> np.ndarray:
    return np.array([name.split("_")[-1] in parts and name.startswith(side) for name in human.NAMES])


_LEG, _ARM = ("knee", "ankle", "foot"), ("elbow", "wrist")
# Sets of joints that go missing together, each with its relative frequency.
_HIDDEN = (
    (7.0, _joints(*_LEG)),
    (1.0, _joints("pelvis", "hip", *_LEG)),
    (0.7, _joints("ankle", "foot")),
    (0.5, _joints(*_ARM)),
    *((0.4, _joints(*limb, side=side)) for limb in (_LEG, _ARM) for side in ("left", "right")),
    (1.2, ~_joints("head", "wrist")),  # a headset and two controllers
    (0.6, ~_joints("head", "wrist", "pelvis", "ankle")),  # six trackers
    (1.2, ~_joints("hip", "knee", "ankle", "shoulder", *_ARM)),  # what every keypoint layout has
    (0.8, _joints("spine1", "spine2", "spine3", "collar")),
)


class Damaged(NamedTuple):
    """The initialiser's arguments."""

    joints: Float[Array, "frames 22 3"]
    confidence: Float[Array, "frames 22"]
    noise: Float[Array, ""]
    floor: Float[Array, ""]
    valid: Bool[Array, " frames"]


def damage(key: PRNGKeyArray, joints: Float[Array, "frames 22 3"], valid: Bool[Array, " frames"]) -> Damaged:
    """Add noise and wild points to joints above a floor at 0, and hide some of them."""
    choices, normals, uniforms = jax.random.split(key, 3)
    draw, frames = Draws(choices, 180), len(joints)
    normal = jax.random.normal(normals, joints.shape)
    luck = jax.random.uniform(uniforms, (2, frames, 22))
    frame = jnp.arange(frames)[:, None]
    valid &= frame[:, 0] < jnp.where(draw.chance(0.03), draw.log_uniform(1, frames), frames)

    kind = draw.uniform()
    parts, keyframes = kind < 0.34, (kind > 0.32) & (kind < 0.58)
    frequencies = np.cumsum([frequency for frequency, _ in _HIDDEN])
    group = jnp.asarray(np.stack([mask for _, mask in _HIDDEN]))[
        jnp.sum(frequencies < draw.uniform(0, frequencies[-1]))
    ]
    middle, half = draw.uniform(0, frames), jnp.where(draw.chance(0.15), draw.uniform(5, 40), frames)
    hidden = parts & group[None] & (jnp.abs(frame - middle) <= half)
    hidden |= keyframes & ~_keyframes(draw, frame, luck[0, :, :1], valid.sum() - 1)

    # Dropouts of single joints, and points missing at random.
    messy = draw.chance(jnp.where(parts | keyframes, 0.12, 0.5))
    middles, halves = draw.uniform(0, frames, (1, 22)), draw.uniform(1, 18, (1, 22))
    hidden |= messy & draw.chance(draw.uniform(0, 0.9), (1, 22)) & (jnp.abs(frame - middles) < halves)
    hidden |= draw.chance(0.08) & (luck[0] < draw.uniform(0, 0.5))
    hidden = jnp.where((hidden | ~valid[:, None]).all(), False, hidden)

    exact = draw.chance(jnp.where(parts | keyframes, 0.65, 0.03))
    level = jnp.clip(jnp.where(messy, 0.018, 0.034) * jnp.exp(0.65 * draw.normal()), 0.002, 0.14)
    noise = jnp.where(exact, 0, jnp.where(parts | keyframes, 0.5, 1) * level)
    confidence = jnp.where(draw.chance(0.1), draw.uniform(0.1, 1, (1, 22)) ** (0.5 + luck[1]), 1)
    # Some trackers' errors drift rather than jitter.
    drift = jnp.asarray(_blur(frames) @ normal.reshape(frames, -1)).reshape(normal.shape)
    error = (
        jnp.where(draw.chance(0.08), 0.6 * normal + 0.8 * drift[::-1], normal) * noise / confidence[..., None] ** 0.5
    )
    wild = draw.chance(jnp.where(messy, 0.75, 0.1)) & (luck[1] < draw.uniform(0, 0.07))
    error = jnp.where(wild[..., None], normal * draw.log_uniform(0.1, 0.5), error)

    confidence = jnp.where(hidden | ~valid[:, None], 0, confidence)
    estimate = jnp.maximum(noise * jnp.exp(0.1 * draw.normal()), MIN_NOISE)
    floor = jnp.where(draw.chance(0.75), 0.0, NO_FLOOR)
    return Damaged(jnp.where(confidence[..., None] > 0, joints + error, 0), confidence, estimate, floor, valid)


def _keyframes(draw: Draws, frame: Array, luck: Array, last: Array) -> Bool[Array, "frames 1"]:
    """Frames at a regular period, at random, or all but one gap; mostly with both ends."""
    period = jnp.round(jnp.clip(13 * jnp.exp(0.5 * draw.normal()), 2, 60))
    regular = (frame + jnp.round(draw.chance(0.5) * draw.uniform() * period)) % period == 0
    gap = jnp.abs(frame - draw.uniform(0.2, 0.8) * last) > draw.uniform(3, 24)
    style = draw.uniform()
    kept = jnp.select([style < 0.68, style < 0.82], [regular, luck < 1.5 / period], gap)
    return kept | (draw.chance(0.85) & ((frame == 0) | (frame == last)))


def _blur(frames: int) -> Float[np.ndarray, "frames frames"]:
    kernel = np.exp(-0.5 * (np.subtract.outer(range(frames), range(frames)) / 2.5) ** 2, dtype=np.float32)
    return kernel / np.linalg.norm(kernel, axis=1, keepdims=True)
