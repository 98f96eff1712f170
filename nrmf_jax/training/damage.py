"""The kinds of damage that the initialiser learns to undo, drawn at random and in combination."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import human
from nrmf_jax.prior.initialiser import MIN_NOISE, UNPLACED_NOISE
from nrmf_jax.prior.motion_features import NO_FLOOR
from nrmf_jax.prior.temporal import blur
from nrmf_jax.training.draws import Draws


def _joints(*parts: str, side: str = "") -> np.ndarray:
    return np.array([name.split("_")[-1] in parts and name.startswith(side) for name in human.NAMES])


_LEG, _ARM = ("knee", "ankle", "foot"), ("elbow", "wrist")
# Sets of joints that go missing together, each with its relative frequency.
_HIDDEN = (
    (8.0, _joints(*_LEG)),
    (1.0, _joints("pelvis", "hip", *_LEG)),
    (0.7, _joints("ankle", "foot")),
    (0.5, _joints(*_ARM)),
    *((0.4, _joints(*limb, side=side)) for limb in (_LEG, _ARM) for side in ("left", "right")),
    (2.2, ~_joints("head", "wrist")),  # a headset and two controllers
    (0.6, ~_joints("head", "wrist", "pelvis", "ankle")),  # six trackers
    (1.2, ~_joints("hip", "knee", "ankle", "shoulder", *_ARM)),  # what every keypoint layout has
    (0.8, _joints("spine1", "spine2", "spine3", "collar")),
)
# Sets of joints that wear inertial sensors.
_SENSORS = (
    (4.0, _joints("pelvis", "head", "elbow", "knee")),
    (1.5, _joints("pelvis", "head", "wrist", "ankle")),
    (0.7, _joints("pelvis", "spine3", "elbow", "knee")),
    (0.7, _joints("pelvis", "hip", "knee", "ankle")),
    (1.0, ~_joints("spine1", "spine2", "neck", "foot")),  # a full suit
)
_GOALS = ((1.0, _joints("wrist", side="left")), (1.0, _joints("wrist", side="right")), (0.7, _joints("pelvis")))
# Where each kind of damage begins and ends on a uniform draw. The rest is noise and dropouts alone.
_PARTS, _KEYFRAMES, _PATH, _GOAL, _INERTIAL = (0, 0.31), (0.295, 0.5), (0.5, 0.555), (0.555, 0.595), (0.595, 0.65)
_PATH_REACH = 14  # frames to each side over which a drawn path is smooth, so that it shows no steps


class Damaged(NamedTuple):
    """The initialiser's arguments."""

    joints: Float[Array, "frames 22 3"]
    confidence: Float[Array, "frames 22"]
    noise: Float[Array, ""]
    floor: Float[Array, ""]
    valid: Bool[Array, " frames"]
    orientations: Float[Array, "frames 22 4"]


def damage(
    key: PRNGKeyArray,
    joints: Float[Array, "frames 22 3"],
    orientations: Float[Array, "frames 22 4"],
    valid: Bool[Array, " frames"],
    steered: Bool[Array, ""],
) -> Damaged:
    """Add noise and wild points to joints above a floor at 0, hide some of them, and show some orientations.

    A `steered` clip shows only a path, a goal or orientations; most often a path.
    """
    choices, normals, uniforms = jax.random.split(key, 3)
    draw, frames = Draws(choices, 300), len(joints)
    normal = jax.random.normal(normals, joints.shape)
    luck = jax.random.uniform(uniforms, (2, frames, 22))
    frame = jnp.arange(frames)[:, None]
    valid &= frame[:, 0] < jnp.where(draw.chance(0.03), draw.log_uniform(1, frames), frames)

    kind, last = draw.uniform(), valid.sum() - 1
    kind = jnp.where(steered, _PATH[0] + (_INERTIAL[1] - _PATH[0]) * kind**2, kind)
    kinds = _PARTS, _KEYFRAMES, _PATH, _GOAL, _INERTIAL
    parts, keyframes, path, goal, inertial = ((low <= kind) & (kind < high) for low, high in kinds)
    sparse = parts | keyframes | path | goal
    group = _choose(draw, _HIDDEN)
    middle, half = draw.uniform(0, frames), jnp.where(draw.chance(0.15), draw.uniform(5, 40), frames)
    hidden = parts & group[None] & (jnp.abs(frame - middle) <= half)
    hidden |= keyframes & ~_keyframes(draw, frame, luck[0, :, :1], last)
    hidden |= path & ~(_joints("pelvis")[None] | (draw.chance(0.3) & (frame == 0)))
    hidden |= goal & ~_start_and_goal(draw, frame, last)
    joints = jnp.where(path & draw.chance(0.7), joints.at[:, 0].set(_as_drawn(draw, joints[:, 0], valid)), joints)

    # Dropouts of single joints, and points missing at random.
    messy = draw.chance(jnp.where(sparse, 0.12, 0.5))
    middles, halves = draw.uniform(0, frames, (1, 22)), draw.uniform(1, 18, (1, 22))
    hidden |= messy & draw.chance(draw.uniform(0, 0.9), (1, 22)) & (jnp.abs(frame - middles) < halves)
    hidden |= draw.chance(0.08) & (luck[0] < draw.uniform(0, 0.5))
    hidden = jnp.where((hidden | ~valid[:, None]).all(), False, hidden) | inertial

    exact = draw.chance(jnp.where(sparse, 0.65, 0.03))
    level = jnp.clip(jnp.where(messy, 0.018, 0.034) * jnp.exp(0.65 * draw.normal()), 0.002, 0.14)
    noise = jnp.where(exact, 0, jnp.where(sparse, 0.5, 1) * level)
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
    estimate = jnp.where((path | goal) & exact, draw.log_uniform(MIN_NOISE, 0.05), estimate)
    estimate = jnp.where(inertial, UNPLACED_NOISE, estimate)
    floor = jnp.where(draw.chance(0.75), 0.0, NO_FLOOR)
    seen = jnp.where(confidence[..., None] > 0, joints + error, 0)

    # A headset and trackers give the orientations of the few joints whose positions they give.
    tracked = parts & (group.sum() >= 16) & draw.chance(0.55)
    worn = jnp.where(draw.chance(0.1), draw.chance(0.4, (22,)).at[0].set(True), _choose(draw, _SENSORS))
    oriented = jnp.where(tracked, ~hidden & ~group[None], (inertial | draw.chance(0.03)) & worn[None]) & valid[:, None]
    tilts = draw.uniform(0, 0.05) * draw.normal((1, 22, 3)) + draw.uniform(0, 0.04) * normal[::-1]
    return Damaged(
        seen, confidence, estimate, floor, valid, oriented[..., None] * geometry.retract(orientations, tilts)
    )


def _choose(draw: Draws, sets: tuple[tuple[float, np.ndarray], ...]) -> Bool[Array, " 22"]:
    frequencies = np.cumsum([frequency for frequency, _ in sets])
    return jnp.asarray(np.stack([mask for _, mask in sets]))[jnp.sum(frequencies < draw.uniform(0, frequencies[-1]))]


def _start_and_goal(draw: Draws, frame: Array, last: Array) -> Bool[Array, "frames 22"]:
    """The first frames; and later a whole pose, or one joint."""
    start = frame < jnp.where(draw.chance(0.6), 1, draw.uniform(2, 12))
    arrival = jnp.round(last * jnp.minimum(draw.uniform(0.5, 1.5), 1))
    there = (frame >= arrival) & (frame < arrival + jnp.where(draw.chance(0.6), 1, draw.uniform(2, 12)))
    return start | (there & (draw.chance(0.5) | _choose(draw, _GOALS))[None])


def _as_drawn(draw: Draws, pelvis: Float[Array, "frames 3"], valid: Array) -> Float[Array, "frames 3"]:
    """A path as someone would draw it: without the sway and the bounce of the steps, and at roughly its height."""
    frame, last = jnp.arange(len(valid))[:, None], valid.sum() - 1
    chord = pelvis[:1] + frame / jnp.maximum(last, 1) * (pelvis[last] - pelvis[0])[None]
    return (chord + blur(pelvis - chord, valid, _PATH_REACH)).at[:, 1].add(0.01 * draw.normal())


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
