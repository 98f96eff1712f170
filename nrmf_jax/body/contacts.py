"""Contact between a human and a level floor, by HuMoR's definition: slow and low."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from nrmf_jax.body import human

JOINTS = human.indices("knee", "ankle", "foot", "wrist")
HEIGHTS = np.where(np.isin(JOINTS, human.TOES), 0.04, 0.08).astype(np.float32)
MIRROR = np.searchsorted(JOINTS, human.MIRROR[JOINTS])
SPEED = 0.6
# The seat and the back, which carry someone who sits or lies. They lie deep in the flesh, and never move fast.
TRUNK = human.indices("pelvis", "spine3")
TRUNK_HEIGHT, TRUNK_SPEED = 0.22, 0.12
SOLE = 0.01  # metres
FLOOR_PERCENTILE = 15  # per cent of the frames: robust to glitches, and still the foot of a stair


def label_contacts(
    joints: Float[ArrayLike, "*batch frames 22 3"], fps: float, *, floor: Float[ArrayLike, ""] = 0.0
) -> Bool[Array, "*batch frames 8"]:
    """Which of `JOINTS` touch the floor: slower than `SPEED` m/s and lower than `HEIGHTS` metres."""
    return _slow_and_low(jnp.asarray(joints)[..., JOINTS, :], fps, floor, SPEED, HEIGHTS)


def label_trunk_contacts(joints: Float[Array, "*batch frames 22 3"], fps: float) -> Bool[Array, "*batch frames 2"]:
    """Whether the seat and the back rest on a floor at 0."""
    return _slow_and_low(joints[..., TRUNK, :], fps, 0.0, TRUNK_SPEED, TRUNK_HEIGHT)


def _slow_and_low(points: Array, fps: float, floor: ArrayLike, speed: float, heights: ArrayLike) -> Array:
    moved = jnp.gradient(points, axis=-3) if points.shape[-3] > 1 else jnp.zeros_like(points)
    height = points[..., 1] - floor
    slow = jnp.linalg.norm(jnp.asarray(moved), axis=-1) * fps < speed
    return slow & (height < jnp.broadcast_to(heights, height.shape))


def estimate_floor(joints: Float[np.ndarray, "frames 22 3"]) -> float:
    """The height of a level floor under a human's toes."""
    return floor_under(joints[:, human.TOES])


def floor_under(points: Float[np.ndarray, "frames points 3"]) -> float:
    """The height of a level floor: a sole under where the lowest point often is. NaN frames are left out."""
    return float(np.nanpercentile(points[..., 1].min(-1), FLOOR_PERCENTILE) - SOLE)
