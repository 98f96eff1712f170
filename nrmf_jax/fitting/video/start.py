"""What a fit to video needs before it can begin: a rough body, its place, gravity and the noise. NumPy only."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from nrmf_jax.body import contacts, human, keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.axes import UP_AXES
from nrmf_jax.body.posing import to_matrices
from nrmf_jax.fitting.video.keypoints import LIMB_JOINTS
from nrmf_jax.fitting.video.views import Views, measure_size, place, sharpen
from nrmf_jax.prior.lifter import JOINTS, Lifted, Lifter, lift

UP = np.array([0.0, 1, 0])
_TILT = 0.05  # radians: the usual error of the lifter's vertical over a clip
_FOOT = 0.03  # metres: the error in a planted foot's height, which lasts about a second


class Rough(NamedTuple):
    """A first body: its joints about the middle of the trunk, their likely error, and its joints in the world."""

    shape: Float[np.ndarray, "frames 22 3"]
    spread: Float[np.ndarray, "frames 22"]  # infinite in frames that show nobody
    joints: Float[np.ndarray, "frames 22 3"]


def standing_axis(views: Views) -> str:
    """The axis of the world along which the person, from feet to shoulders, mostly appears."""
    total, rays = np.zeros(3), views.rays
    for upper, lower in (("shoulder", "hip"), ("hip", "knee"), ("knee", "ankle"), ("ear", "shoulder")):
        a, b = keypoints.among(upper), keypoints.among(lower)
        weight = views.confidence[..., a] * views.confidence[..., b]
        total += np.einsum("tvk,tvkx->x", weight, rays[:, :, a] - rays[:, :, b])
    return max(UP_AXES, key=lambda name: total @ UP_AXES[name])


def lift_views(lifter: Lifter, views: Views, *, fps: float) -> Lifted:
    """Lift each view, in a world with Y roughly up, and average them by their certainty. Empty frames are bridged."""
    lifted = []
    for rays, confidence, present in zip(
        *(np.moveaxis(x, 1, 0) for x in (views.rays, views.confidence, views.present)), strict=True
    ):
        points, spread, up = lift(lifter, rays, (confidence > 0.06) & present[:, None], UP, fps=fps)
        lifted.append(Lifted(points, np.where(present[:, None], spread, np.inf), up))
    return merge(*lifted)


def merge(*guesses: Lifted) -> Lifted:
    """The average of several guesses. Their errors are alike, so the spread is that of the best."""
    points, spread, up = map(np.stack, zip(*guesses, strict=True))
    weight = spread**-2.0
    with np.errstate(invalid="ignore"):
        mean = np.sum(weight[..., None] * points, 0) / weight.sum(0)[..., None]
    mean = quat.fill_vectors(mean.reshape(len(mean), -1), np.zeros(mean[0].size)).reshape(mean.shape)
    return Lifted(mean, spread.min(0), np.sum(weight.mean(-1, keepdims=True) * up, 0))


def rough_body(views: Views, lifted: Lifted, *, size: float) -> Rough:
    """Put a lifted body on the rays. It has the size that several cameras see, or else `size` times the standard."""
    measured = measure_size(views, lifted.points[:, JOINTS:]) if views.image.shape[1] > 1 else np.nan
    size = measured if np.isfinite(measured) else size
    points, spread = size * lifted.points, size * lifted.spread
    world = points + place(views, points[:, JOINTS:], spread[:, JOINTS:])[:, None]
    moved = sharpen(views, world[:, JOINTS:], np.minimum(spread[:, JOINTS:], 1)) - world[:, JOINTS:]
    # Joints that are no keypoints follow the nearest ones that are.
    distance = np.linalg.norm(points[:, :JOINTS, None] - points[:, None, LIMB_JOINTS], axis=-1)
    shares = (distance + 1e-3) ** -3
    joints = world[:, :JOINTS] + (shares / shares.sum(-1, keepdims=True)) @ moved[:, keypoints.AT_JOINTS]
    return Rough(points[:, :JOINTS], spread[:, :JOINTS], joints)


def estimate_jitter(views: Views, depth: Float[np.ndarray, "frames views"]) -> float:
    """The noise per axis of a confident keypoint, in metres at the person's distance, from third differences."""
    seen = views.confidence > 0
    rough = np.abs(np.diff(np.where(seen[..., None], views.image, np.nan), 3, axis=0))
    rough *= (np.sqrt(views.confidence / 20) * depth[..., None])[1:-2, ..., None]
    return 1.4826 * float(np.nanmedian(rough)) if np.isfinite(rough).sum() > 20 else 0.015


def level_by_feet(
    joints: Float[np.ndarray, "frames 22 3"], touching: Float[np.ndarray, "frames 8"], *, fps: float
) -> Float[np.ndarray, "3"]:
    """The vertical, in a world that is nearly level, from the slope of the places where toes are planted."""
    weight = touching[:, np.isin(contacts.JOINTS, human.TOES)].ravel() ** 2 / (fps * _FOOT**2)
    toes = gaussian_filter1d(joints[:, human.TOES], 1, axis=0).reshape(-1, 3)
    toes = toes - weight @ toes / (weight.sum() + 1e-9)
    ground = weight * toes[:, ::2].T
    slope = np.linalg.solve(ground @ toes[:, ::2] + np.eye(2) / _TILT**2, ground @ toes[:, 1])
    return quat.unit(np.array([-slope[0], 1, -slope[1]]))


def levelling(up: Float[np.ndarray, "3"]) -> Float[np.ndarray, "4 4"]:
    """The smallest turn of the world that makes Y point this way."""
    return rigid(to_matrices(quat.between(up, UP)))


def rigid(rotation: np.ndarray | None = None, shift: np.ndarray | float = 0.0) -> Float[np.ndarray, "4 4"]:
    """A rotation and then a shift, as one matrix."""
    change = np.eye(4)
    change[:3, :3], change[:3, 3] = np.eye(3) if rotation is None else rotation, shift
    return change


def align(shape: Float[np.ndarray, "frames points 3"], lifted: Lifted) -> Float[np.ndarray, "3 3"]:
    """The one rotation that best turns a shape, NaN where it is unknown, onto the lifted one."""
    ours, theirs = lifted.points[:, LIMB_JOINTS], np.nan_to_num(shape[:, LIMB_JOINTS])
    u, _, vt = np.linalg.svd(np.einsum("tj,tja,tjb->ab", lifted.spread[:, LIMB_JOINTS] ** -2.0, ours, theirs))
    return u * [1, 1, np.linalg.det(u @ vt)] @ vt
