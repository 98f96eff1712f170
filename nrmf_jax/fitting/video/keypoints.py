"""A detector's keypoints as observations, in images and in space, and the fit to those in space."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.body import human, keypoints
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import Fit, fit
from nrmf_jax.fitting.core.observation import Observation, Posed, geman_mcclure
from nrmf_jax.fitting.core.problem import Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.start import anchor_joints
from nrmf_jax.fitting.joints import FPS_RANGE, Floor
from nrmf_jax.fitting.video.tracking import untangle
from nrmf_jax.prior.model import Prior

TRUNK = human.indices("hip", "shoulder")
LIMB_JOINTS = keypoints.CARRIERS[keypoints.AT_JOINTS]
_WILD = 4.0  # noise levels, beyond which a keypoint soon stops counting
_DEFINITION = 0.005  # metres by which even exact keypoints miss our places for them


def locate(body: Posed) -> Float[Array, "frames 25 3"]:
    """The body's keypoints."""
    turned = geometry.rotate(body.orientations[:, keypoints.CARRIERS], keypoints.PLACES)
    return body.joints[:, keypoints.CARRIERS] + turned


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keypoints2D(Observation):
    """Keypoints in undistorted images, as (x / z, y / z). `weight` is one over their noise, and zero if unseen."""

    per_frame: ClassVar = ("extrinsics", "image", "weight")
    extrinsics: Float[Array | np.ndarray, "frames views 3 4"]
    image: Float[Array | np.ndarray, "frames views 25 2"]
    weight: Float[Array | np.ndarray, "frames views 25"]

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames points 2"]:
        local = jnp.einsum("tvab,tkb->tvka", self.extrinsics[..., :3], locate(body)) + self.extrinsics[..., None, :, 3]
        errors = (local[..., :2] / jnp.maximum(local[..., 2:], 0.1) - self.image) * self.weight[..., None]
        return errors.reshape(len(errors), -1, 2)

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return geman_mcclure(squares, _WILD)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keypoints3D(Observation):
    """Keypoints in the world. `weight` is one over their noise, and zero if unseen."""

    per_frame: ClassVar = ("positions", "weight")
    positions: Float[Array | np.ndarray, "frames 25 3"]
    weight: Float[Array | np.ndarray, "frames 25"]

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames 25 3"]:
        return (locate(body) - self.positions) * self.weight[..., None]

    def loss(self, squares: Float[Array, "frames 25"]) -> Float[Array, "frames 25"]:
        return geman_mcclure(squares, 2 * _WILD)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shape(Observation):
    """Joints about the middle of the trunk, which leave the body free to move. `weight` is one over their error."""

    per_frame: ClassVar = ("joints", "weight")
    joints: Float[Array | np.ndarray, "frames 22 3"]
    weight: Float[Array | np.ndarray, "frames 22"]

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames 22 3"]:
        return (body.joints - body.joints[:, TRUNK].mean(1, keepdims=True) - self.joints) * self.weight[..., None]

    def loss(self, squares: Float[Array, "frames 22"]) -> Float[Array, "frames 22"]:
        return geman_mcclure(squares, 2 * _WILD)


def fit_keypoints_3d(
    prior: Prior,
    points: Float[np.ndarray, "frames keypoints n"],
    *,
    layout: str | None = None,
    fps: float = 30.0,
    noise: float | None = None,
    floor: Floor = "estimate",
) -> Fit:
    """Fit motion to 3D keypoints: metres with Y up, NaN where missing, and optionally a confidence as a fourth column.

    The options are those of `fit_joints`, and `layout` is one of "coco17", "body25", "body25b" and "halpe26".
    """
    check_options(prior, fps, noise, floor)
    points = np.asarray(points, float)
    if points.ndim != 3 or points.shape[-1] not in (3, 4) or not len(points):
        raise InputError(f"the keypoints have shape {points.shape}; give (frames, keypoints, 3), or 4 with confidence")
    points = points if points.shape[-1] == 4 else np.pad(points, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    track = untangle(keypoints.from_layout(points, keypoints.choose_layout(points, layout)))
    if not track[:, keypoints.AT_JOINTS, 3].any():
        raise InputError("every keypoint of the limbs is missing; give at least one")

    timeline = Timeline.plan(len(track), fps, prior.config.fps)
    origin, merged = np.median(track[track[..., 3] > 0, :3], 0), max(timeline.stride, 1)
    trust = (track[..., 3] / track[..., 3].max()) ** 2 / merged
    positions, trust = jax.device_get(timeline.gather(track[..., :3] - origin, trust, wild=0.03))
    joints, certainty = np.zeros((len(trust), 22, 3), np.float32), np.zeros((len(trust), 22), np.float32)
    joints[:, LIMB_JOINTS], certainty[:, LIMB_JOINTS] = positions[:, keypoints.AT_JOINTS], trust[:, keypoints.AT_JOINTS]

    height = np.nan if floor is None or isinstance(floor, str) else floor - origin[1]
    level = np.nan if noise is None else max(noise / merged**0.5, _DEFINITION)
    anchor, noises = jax.device_get(anchor_joints(prior, joints, certainty, noise=level, floor=height))
    if floor == "estimate":
        height = floor_under(anchor.joints, anchor.contacts)
    # The initialiser saw neither face nor feet, so it must not hold the head and toes.
    loose = human.per_joint(1, neck=3, head=3, ankle=3, foot=3)
    anchor = anchor._replace(rotation_spread=anchor.rotation_spread * loose)
    weight = np.sqrt(trust) / np.hypot(noises[:, None], _DEFINITION * keypoints.VAGUENESS**3)
    stages = Weights().stage_one(), Weights()
    result = fit(prior, [Keypoints3D(positions, weight)], anchor, fps=timeline.working_fps, floor=height, stages=stages)
    motion = jax.device_get(timeline.restore(result.motion))
    return dataclasses.replace(result, motion=dataclasses.replace(motion, translation=motion.translation + origin))


def floor_under(joints: Float[np.ndarray, "frames 22 3"], touching: Float[np.ndarray, "frames 8"]) -> float:
    """The floor's height, 1 cm under where the lower toe usually is while the body stands; NaN if it never does."""
    stands = (touching > 0.3).any(1)
    return float(np.percentile(joints[stands][:, human.TOES, 1].min(1), 35) - 0.01) if stands.any() else np.nan


def check_options(prior: Prior, fps: float, noise: float | None, floor: Floor) -> None:
    """Raise `InputError` unless keypoints can be fitted with these."""
    if prior.initialiser is None or not human.is_human(prior.skeleton):
        raise InputError("this input needs a human prior that has an initialiser; use the shipped one")
    if not FPS_RANGE[0] <= fps <= FPS_RANGE[1]:
        raise InputError(f"the frame rate is {fps}; give one from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")
    if noise is not None and not 0 <= noise < np.inf:
        raise InputError(f"the noise is {noise}; give a standard deviation")
    if floor not in (None, "estimate") and (isinstance(floor, str) or not np.isfinite(floor)):
        raise InputError(f"the floor is {floor!r}; give a height, 'estimate' or None")
