"""Fitting to 2D keypoints from one or more cameras, with or without a mesh regressor's estimates."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human, keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import to_matrices, world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import Fit, fit
from nrmf_jax.fitting.core.observation import Observation
from nrmf_jax.fitting.core.problem import FOLLOWING, Anchor, Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.start import anchor_joints
from nrmf_jax.fitting.joints import Floor
from nrmf_jax.fitting.rotations import Rotations
from nrmf_jax.fitting.video import start
from nrmf_jax.fitting.video.camera import Camera
from nrmf_jax.fitting.video.estimates import gather_rotations
from nrmf_jax.fitting.video.keypoints import TRUNK, Keypoints2D, Shape, check_options, floor_under
from nrmf_jax.fitting.video.tracking import agree, untangle
from nrmf_jax.fitting.video.views import Views
from nrmf_jax.prior.lifter import Lifted, Lifter
from nrmf_jax.prior.model import Prior

STANDARD_HEIGHT = 1.77  # of the lifter's body
_DEFINITION = 0.008  # metres by which even steady keypoints miss our places for them
_ROUGHNESS = 0.03  # metres: the noise level at which the initialiser reads a rough body
_ASTRAY = 0.1  # metres: a fit whose median keypoint is farther off has failed, wherever its solver stopped


class Settings(NamedTuple):
    """How much to trust what, tuned on validation motion by `benchmarks/accuracy/video.py`."""

    weights: Weights = FOLLOWING._replace(
        anchor_rotation=0.3,
        offsets=3e4,
        joint_velocity=0.1,
        joint_acceleration=1e4,
        rotation_velocity=10.0,
        pose_field=80.0,
        velocity_field=0.3,
        acceleration_field=0.3,
    )
    shape: float = 1.0  # the weight of the lifted body, relative to its own spreads
    shape_with_estimates: float = 0.5
    estimates: float = 0.2  # radians: the error of a regressor's rotations


@dataclasses.dataclass(frozen=True)
class VideoFit:
    """The result of a fit to video.

    Attributes:
      motion: With Y up. Its world is the calibration's, turned so that `up` becomes Y. A lone camera without a pose
        stands above the origin of a level world, and looks along -Z.
      converged: Whether the solver settled, near the keypoints.
      cameras: In the motion's world.
      up: The calibration's up axis.
      floor: The height of the floor, or NaN if there is none.
      keypoints: The pixels and confidences of the person, with left and right put right over time.
      residual: The median distance of those from the fit's own, in pixels.
      layout: The one in which the keypoints were read.
    """

    motion: Motion
    converged: bool
    cameras: tuple[Camera, ...]
    up: str
    floor: float
    keypoints: Float[np.ndarray, "views frames 25 3"]
    residual: float
    layout: str | None = None

    def reproject(self) -> Float[np.ndarray, "views frames 47 2"]:
        """The pixels of the fit's 22 joints and then of its 25 keypoints."""
        joints, matrices = world_frames(self.motion)
        points = np.concatenate([joints, keypoints.locate(joints, matrices)], 1)
        return np.stack([camera.project(points) for camera in self.cameras])


class _Scene(NamedTuple):
    """The evidence in the world of the fit, which `change` leads to from the calibration's."""

    views: Views
    rough: start.Rough
    estimates: Float[np.ndarray, "frames 22 4"] | None
    change: Float[np.ndarray, "4 4"]

    def moved(self, change: np.ndarray) -> "_Scene":
        turn, (shape, spread, joints) = change[:3, :3].T, self.rough
        rough = start.Rough(shape @ turn, spread, joints @ turn + change[:3, 3])
        estimates = None if self.estimates is None else turned(self.estimates, change[:3, :3])
        return _Scene(self.views.in_world(change), rough, estimates, change @ self.change)


def fit_video(
    prior: Prior,
    lifter: Lifter,
    pixels: Float[np.ndarray, "views frames 25 3"],
    cameras: Sequence[Camera],
    *,
    fps: float,
    noise: float | None = None,
    floor: Floor = "estimate",
    up: str | None = None,
    height: float | None = None,
    estimates: Motion | None = None,
    settings: Settings = Settings(),  # noqa: B008
) -> VideoFit:
    """Fit one person's keypoints, in the order of `keypoints.NAMES`. `nrmf_jax.fit_keypoints` explains the options."""
    check_options(prior, fps, noise, floor)
    if height is not None and not 0.5 <= height <= 2.5:
        raise InputError(f"a height of {height:g} is impossible; give the person's in metres")
    pixels = np.stack([untangle(view) for view in pixels])
    timeline = Timeline.plan(pixels.shape[1], fps, prior.config.fps)
    views = gather_views(timeline, Views.through(cameras, pixels))
    if not views.present.any():
        raise InputError("no frame shows enough of a body; at least three keypoints of the limbs are needed")

    # A world that is some camera's own frame has no reason to be level.
    own_frame = np.isclose(views.extrinsics[0, :, :, :3], np.eye(3), atol=1e-4).all((1, 2)).any()
    lone = len(cameras) == 1 and np.allclose(views.extrinsics, np.eye(3, 4))
    level = not lone and (up is not None or not own_frame)
    given = None if floor is None or isinstance(floor, str) else floor
    if given is not None and not (level or lone):
        raise InputError("the calibration's world is a camera's own frame, so a floor height needs --up as well")
    up = up or ("-y" if lone else start.standing_axis(views))
    upright = start.rigid(np.diag([-1, 1, -1] if lone else [1, 1, 1]) @ to_matrices(to_y_up(up)).round())

    size = (height or STANDARD_HEIGHT) / STANDARD_HEIGHT
    scene, vertical = _begin(lifter, views, upright, timeline, size, estimates)
    scene = scene if level else scene.moved(start.levelling(vertical))
    scene = scene.moved(start.rigid(shift=-np.median(scene.rough.joints[:, 0], 0)))
    ground = given + scene.change[1, 3] if given is not None and level else np.nan
    focal = np.array([camera.matrix[..., 0, 0].mean() for camera in cameras])
    angle = None if noise is None else noise / focal / max(timeline.stride, 1) ** 0.5

    # The first round has no floor: it finds the feet, which then tell where the floor is and how it slopes.
    rate = timeline.working_fps
    motion = _round(prior, scene, _anchor(prior, scene, np.nan), np.nan, angle, rate, settings).motion
    joints, matrices = world_frames(motion)
    views = agree(scene.views, keypoints.locate(joints, matrices))
    scene = scene._replace(views=views, rough=scene.rough._replace(joints=joints))
    if floor is not None:
        touching = np.asarray(_anchor(prior, scene, np.nan).contacts)
        scene = scene if level else scene.moved(start.levelling(start.level_by_feet(joints, touching, fps=rate)))
        found = floor_under(scene.rough.joints, touching)
        if len(cameras) == 1 and height is None and np.isfinite(ground + found):
            scene = _standing_on(scene, found, ground)
        ground = found if np.isnan(ground) else ground
    result = _round(prior, scene, _anchor(prior, scene, ground), ground, angle, rate, settings)

    world = upright
    if lone:
        lowest = ground if np.isfinite(ground) else float(np.percentile(scene.rough.joints[..., 1].min(1), 10))
        world = start.rigid(shift=(given or 0) * start.UP - scene.change[:3, 3] * [1, 0, 1] - lowest * start.UP)
        world = world @ scene.change
    back = world @ np.linalg.inv(scene.change)
    motion = jax.device_get(timeline.restore(result.motion))
    motion = dataclasses.replace(
        motion,
        rotations=turned(motion.rotations, back[:3, :3]).astype(np.float32),
        translation=(motion.translation @ back[:3, :3].T + back[:3, 3]).astype(np.float32),
    )
    misses = scene.views.misses(keypoints.locate(*world_frames(result.motion)))[scene.views.confidence > 0]
    converged = bool(result.converged) and bool(np.median(misses) < _ASTRAY)
    ground = float(ground + back[1, 3]) if level or lone else np.nan
    moved = tuple(camera.in_world(world) for camera in cameras)
    fitted = VideoFit(motion, converged, moved, "y" if lone else up, ground, pixels, np.nan)
    errors = np.linalg.norm(fitted.reproject()[:, :, len(human.NAMES) :] - pixels[..., :2], axis=-1)
    return dataclasses.replace(fitted, residual=float(np.median(np.nan_to_num(errors, nan=np.inf)[pixels[..., 2] > 0])))


def gather_views(timeline: Timeline, views: Views) -> Views:
    """The views at the working frames."""
    if timeline.stride == 1:
        return views
    frames, count = views.confidence.shape[:2]
    trust = views.confidence.reshape(frames, -1) / max(timeline.stride, 1)
    image, trust = jax.device_get(timeline.gather(views.image.reshape(frames, -1, 2), trust, wild=0.01))
    times = np.arange(timeline.working_frames) * timeline.stride
    columns = [np.interp(times, np.arange(frames), column) for column in views.extrinsics.reshape(frames, -1).T]
    shape = len(times), count
    return Views(np.stack(columns, 1).reshape(*shape, 3, 4), image.reshape(*shape, -1, 2), trust.reshape(*shape, -1))


def observe(views: Views, joints: np.ndarray, angle: Float[np.ndarray, " views"] | None = None) -> Keypoints2D:
    """The keypoints of a body near these joints, whose noise is this angle or else is estimated."""
    depth = np.maximum(views.project(joints[:, TRUNK])[1].mean(-1), 0.5)
    jitter = np.full(depth.shape, start.estimate_jitter(views, depth)) if angle is None else angle * depth
    noise = np.hypot(jitter[..., None], _DEFINITION * keypoints.VAGUENESS**2)
    return Keypoints2D(views.extrinsics, views.image, np.sqrt(views.confidence) * depth[..., None] / noise)


def _begin(
    lifter: Lifter, views: Views, upright: np.ndarray, timeline: Timeline, size: float, estimates: Motion | None
) -> tuple[_Scene, np.ndarray]:
    """A rough body in the upright world, and the vertical that it suggests."""
    views = views.in_world(upright)
    lifted = start.lift_views(lifter, views, fps=timeline.working_fps)
    vertical, rotations = quat.unit(lifted.up.sum(0)), None
    if estimates is not None:
        lifted, rotations = _add_estimates(lifted, estimates, timeline)
    return _Scene(views, start.rough_body(views, lifted, size=size), rotations, upright), vertical


def _add_estimates(lifted: Lifted, estimates: Motion, timeline: Timeline) -> tuple[Lifted, np.ndarray]:
    """Average a regressor's bodies with the lifter's. Their frame, which regressors do not state, is found."""
    if estimates.frames != timeline.frames or not human.is_human(estimates.skeleton):
        raise InputError(
            f"there are {estimates.frames} estimates for {timeline.frames} frames of keypoints; "
            "give one human pose per frame, with NaN where there is none"
        )
    rotations = gather_rotations(timeline, np.asarray(estimates.rotations))

    def body(rotations: np.ndarray) -> np.ndarray:
        joints, matrices = world_frames(Motion(human.SKELETON, rotations, np.zeros((len(rotations), 3)), 1.0))
        points = np.concatenate([joints, keypoints.locate(joints, matrices)], 1)
        return points - joints[:, TRUNK].mean(1, keepdims=True)

    rotations = turned(rotations, start.align(body(rotations), lifted))
    points = body(rotations)
    spread = np.where(np.isnan(points[..., 0]), np.inf, np.median(lifted.spread[np.isfinite(lifted.spread[:, 0])], 0))
    return start.merge(lifted, Lifted(np.nan_to_num(points), spread, 0 * lifted.up)), rotations


def _anchor(prior: Prior, scene: _Scene, floor: float) -> Anchor:
    """The initialiser's motion through the rough joints. It starts a fit and steadies its rotations, no more."""
    known = np.isfinite(scene.rough.spread).astype(np.float32)
    anchor = jax.device_get(anchor_joints(prior, scene.rough.joints, known, noise=_ROUGHNESS, floor=floor)[0])
    return anchor._replace(joint_spread=np.where(known > 0, np.float32(np.inf), 10 * anchor.joint_spread))


def _round(
    prior: Prior, scene: _Scene, anchor: Anchor, floor: float, angle: np.ndarray | None, fps: float, settings: Settings
) -> Fit:
    shape, spread, joints = scene.rough
    # Where a second camera sees the person, depth is measured and the lifter has little to add.
    doubt = np.maximum(scene.views.present.sum(1, keepdims=True), 1) ** 2
    trust = settings.shape if scene.estimates is None else settings.shape_with_estimates
    observations: list[Observation] = [observe(scene.views, joints, angle), Shape(shape, trust / spread / doubt)]
    if scene.estimates is not None:
        nowhere = np.full(len(joints), np.inf)
        spreads = np.full(spread.shape, settings.estimates)
        observations.append(Rotations(*jax.device_put((scene.estimates, spreads, joints[:, 0], nowhere, 3.0))))
    stages = settings.weights.stage_one(), settings.weights
    return jax.device_get(fit(prior, observations, anchor, fps=fps, floor=floor, stages=stages))


def _standing_on(scene: _Scene, found: float, floor: float) -> _Scene:
    """One camera cannot tell size from distance, but a known floor can: scale the body about the camera to reach it."""
    centres, (shape, spread, joints) = scene.views.centres, scene.rough
    above = centres[..., 1].mean()
    if above - floor < 0.3:
        return scene
    scale = (above - floor) / (above - found)
    if not 0.4 < scale < 1.5:
        raise InputError("a person on that floor would be of no human size; check --floor, --up and the calibration")
    return scene._replace(rough=start.Rough(scale * shape, scale * spread, centres + scale * (joints - centres)))


def turned(rotations: Any, matrix: Float[np.ndarray, "3 3"]) -> Float[np.ndarray, "frames joints 4"]:
    """The rotations of the same motion once the world has turned by `matrix`."""
    turn = Rotation.from_matrix(matrix).as_quat(scalar_first=True)
    return np.concatenate([quat.multiply(turn, rotations[:, :1]), rotations[:, 1:]], 1)
