"""BlazePose's landmarks from one fixed camera as observations, one frame at a time.

The world is level, with its floor at zero and the camera above its origin, looking along -Z. The vertical and the
camera's height are running estimates, so the camera's pose settles during the first seconds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import keypoints
from nrmf_jax.fitting.levelling import levelling
from nrmf_jax.fitting.shapes import UP, Shape, lifter_inputs, merge_views
from nrmf_jax.fitting.sources.images import Images
from nrmf_jax.fitting.views import Views, solve_by_cofactors
from nrmf_jax.prior.lifter import JOINTS, TAPS, Lifter, Seen, lift_taps

_UPRIGHT = np.diag(np.array([1, -1, -1, 0], np.float32))[None, None, :3]  # the extrinsics before levelling
_TAP_REACH = 2  # frames by which the lifter may be shown another frame than it asks for
_VERTICAL_MEMORY, _FLOOR_MEMORY = 20.0, 3.0  # seconds
_SOLE = 0.025  # metres from the floor to the lowest joint, in most frames


class Scene(NamedTuple):
    """What past frames told, on the axes of an upright camera at the origin.

    Attributes:
      seen: What the lifter was shown, the newest first; zeros where nobody was seen.
      up: The weighted sum of its verticals.
      lowest: The body's lowest joint in the last frames that showed it, or NaN.
      height: The camera's above the floor.
    """

    seen: Seen
    up: Float[AnyArray, "3"]
    lowest: Float[AnyArray, "frames 3"]
    height: Float[AnyArray, ""]

    @classmethod
    def unknown(cls, fps: float) -> "Scene":
        """Before the first frame."""
        shape = (1 + _TAP_REACH - _lags(fps).min(), len(keypoints.NAMES))
        nothing: AnyArray = np.zeros((*shape, 3), np.float32)
        seen = Seen(nothing, nothing, nothing[..., 0])
        return cls(seen, 1e-3 * UP, np.full((round(_FLOOR_MEMORY * fps), 3), np.nan, np.float32), np.float32(0))


def observe(
    lifter: Lifter,
    scene: Scene,
    rows: Float[Array, "25 6"],
    size: Float[Array, ""],
    elapsed: Int[Array, ""],
    fps: float,
) -> tuple[Scene, Images]:
    """One frame, `elapsed` frames after the last.

    Args:
      lifter: From `load_lifter`.
      scene: From the frame before.
      rows: For each keypoint x / z and y / z, the score, and the world landmark; zeros where it is missing.
      size: The person's, beside the lifter's body.
      elapsed: At least 1.
      fps: The camera's rate.
    """
    views = Views(jnp.asarray(_UPRIGHT), rows[None, None, :, :2], rows[None, None, :, 2] ** 2)
    present = views.present[0, 0]

    def push(past: Array, new: Array) -> Array:
        older = jnp.arange(len(past)) - elapsed
        return past.at[jnp.where(older < 0, len(past), older)].get(mode="fill", fill_value=0).at[0].set(new[0, 0])

    seen = jax.tree.map(push, scene.seen, lifter_inputs(views, rows[None, None, :, 3:]))
    lifted = lift_taps(lifter, _taps(seen, fps), geometry.normalize(scene.up))
    shape, vertical = merge_views(views, jax.tree.map(lambda leaf: leaf[None], lifted))
    shape = shape.scaled(size)
    up = (1 - present / (_VERTICAL_MEMORY * fps)) * scene.up + vertical
    turn = levelling(up)

    joints = _on_rays(views, shape)
    lowest = jnp.concatenate([joints[None, jnp.argmin(joints @ up)], scene.lowest[:-1]])
    lowest = jnp.where(present, lowest, scene.lowest)
    height = _SOLE - jnp.nan_to_num(jnp.nanmedian(lowest @ geometry.normalize(up)))

    extrinsics = views.turned(turn).extrinsics
    views = views._replace(extrinsics=extrinsics.at[..., 3].set(-height * extrinsics[..., 1]))
    images = Images(views, shape.turned(turn), jnp.ones(1), jnp.full(1, jnp.nan), keypoints.BLAZEPOSE, jnp.float32(1))
    return Scene(seen, up, lowest, height), images


def _lags(fps: float) -> Int[np.ndarray, " taps"]:
    return np.round(TAPS * fps / 30).astype(int)


def _taps(seen: Seen, fps: float) -> Seen:
    """For each of the lifter's past taps, the nearest frame that showed somebody. Its future ones are zeros."""
    frame, lags = np.arange(len(seen.rays)), _lags(fps)[:, None]
    allowed = np.where(lags < 0, (frame > 0) & (np.abs(frame + lags) <= _TAP_REACH), (frame == 0) & (lags == 0))
    cost = jnp.where(allowed & seen.rays.any((1, 2))[None], np.abs(frame + lags), np.inf)
    rows = jnp.where(jnp.isfinite(cost.min(1)), cost.argmin(1), len(frame))
    return jax.tree.map(lambda values: values.at[rows[None]].get(mode="fill", fill_value=0), seen)


def _on_rays(views: Views, shape: Shape) -> Float[Array, "22 3"]:
    """The joints of one frame's shape, moved to where its keypoints are nearest to their rays."""
    a, b = views.normal_equations(views.confidence)
    side = (b - (a @ shape.points[:, JOINTS:, :, None])[..., 0]).sum(1)
    return shape.points[0, :JOINTS] + solve_by_cofactors(a.sum(1) + 1e-6 * jnp.eye(3)[None], side)
