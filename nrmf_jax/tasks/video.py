"""Fits to the 2D keypoints of one or more cameras, with or without a mesh regressor's estimates."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, in_float32, in_numpy, is_traced, single
from nrmf_jax.body import contacts, human, keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.keypoints import BLAZEPOSE, USUAL
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion, check_motion
from nrmf_jax.body.posing import to_matrices, world_frames
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.detect.shots import steps_for
from nrmf_jax.detect.travel import find_travel
from nrmf_jax.detect.video import Cameras, Footage, View, read_footage, standing_axis
from nrmf_jax.errors import InputError
from nrmf_jax.fitting import weights as presets
from nrmf_jax.fitting.floor import Floor, estimate_floor, given_height, usual_lowest
from nrmf_jax.fitting.legs import with_seated_legs, without_unseen_legs
from nrmf_jax.fitting.levelling import Turn, level_by_feet, levelling, moved
from nrmf_jax.fitting.noise import check_noise
from nrmf_jax.fitting.observation import Observation, Posed, replace
from nrmf_jax.fitting.pipeline import fit, plan_solver
from nrmf_jax.fitting.rates import Timeline, resample
from nrmf_jax.fitting.result import Fit, KeypointFit, with_motions
from nrmf_jax.fitting.shapes import UP, Shape, lift_views, merge_shapes
from nrmf_jax.fitting.sources.images import ROUGHNESS, TRUNK, Images
from nrmf_jax.fitting.sources.keypoints import locate
from nrmf_jax.fitting.sources.rotations import Rotations
from nrmf_jax.fitting.start import best_rotation, complete
from nrmf_jax.fitting.views import Views, measure_size
from nrmf_jax.fitting.windows import Windows, cut, pad, trim
from nrmf_jax.io.lifter_file import load_lifter
from nrmf_jax.prior.lifter import JOINTS
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import indexable, program, stack

STANDARD_HEIGHT = 1.77  # metres, of the lifter's body
_HEIGHTS = (0.5, 2.5)  # metres
_SCALES = (0.4, 1.5)  # of that body, which a known floor may ask for
_LOW_CAMERA = 0.3  # metres above the floor, from which it tells nothing of size
_ESTIMATES = 0.1  # radians of error in a regressor's rotations
_TRUST_BESIDE = 0.25  # the lifter's weight beside them
_MEASURED = 3.0  # seconds in which the initialiser measures a body
_TRAVEL_TERMS = ("root_motion", "contact", *presets.MOTION)  # those that take the world to be at rest
_FACING = np.array([0.0, 0, 1, 0])  # half a turn about Y, so that a lone camera looks along -Z


@in_float32
def fit_keypoints(
    prior: Prior,
    *views: View,
    cameras: Cameras = None,
    offsets: Sequence[float] | None = None,
    layout: str | None = None,
    fps: float | None = None,
    noise: float | None = None,
    floor: Floor = "estimate",
    up: str | None = None,
    height: float | None = None,
    person: int = 0,
    seated: bool = False,
    estimates: Motion | None = None,
    body: BodyModel | Skeleton | None = None,
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> KeypointFit:
    """Fit motion to the 2D keypoints of one image, one video, or several videos of one take.

    Under `jit`, `vmap` and `grad`, give one person's arrays, the `cameras`, the `layout`, and `up` for posed cameras.

    Args:
      prior: From `load_prior`.
      views: For each camera, an OpenPose folder, an AlphaPose or MMPose file, or an array of pixels of shape
        ([frames, [people,]] keypoints, 2), or 3 with the detector's score last. A score counts as one over a spread.
        MediaPipe's may have 6: pixels, visibility, and then the world landmarks.
      cameras: One for each view, or a Pose2Sim calibration file. A single view's is guessed by default. With
        "auto", those of several views are found from the person.
      offsets: The seconds by which each view began before the first. By default they are found, except under `jit`.
      layout: Such as "coco17", "body25" or "mediapipe33", or each point's name. By default it is detected.
      fps: The frame rate, which the result keeps. By default that of saved detections, or else 30.
      noise: The standard deviation per axis of a confident keypoint, in pixels. By default it is estimated.
      floor: The height of a level floor in metres, "estimate", or None for stairs and climbing.
      up: The up axis of the calibration, such as "z". By default it is detected.
      height: The person's, in metres. One camera cannot see it, and assumes 1.77 unless its floor is known.
      person: Whom to follow, counting from 0 for the most prominent.
      seated: Whether the person sits throughout. Legs that are not seen are then those of someone on a chair.
      estimates: A mesh regressor's pose for each frame, to refine. Its root may be turned into any fixed frame.
        Bones of its own are kept where nothing else tells the body's size; under `jit`, give them as `body`.
      body: As for `fit`.
      samples: As for `fit`.
      key: As for `fit`.

    Returns:
      The fit, in NumPy unless it is traced. Its world is the calibration's, turned so that `up` becomes Y. A lone
      camera without a pose, or the first of "auto", stands above the origin of a level world, and looks along -Z.

    Example:
      >>> import numpy, nrmf_jax
      >>> left = [(325, 96), (333, 101), (352, 140), (362, 195), (364, 243), (340, 245), (342, 322), (342, 398)]
      >>> coco = [(320, 102), *(point for x, y in left for point in ((x, y), (640 - x, y)))]
      >>> result = nrmf_jax.fit_keypoints(nrmf_jax.load_prior(), numpy.array(coco))
      >>> result.layout, result.reason, result.residual < 10
      ('coco17', 'converged', True)
    """
    footage = read_footage(views, cameras, layout=layout, fps=fps, person=person, offsets=offsets)
    return fit_footage(
        prior,
        footage,
        noise=noise,
        floor=floor,
        seated=seated,
        up=up,
        height=height,
        estimates=estimates,
        body=body,
        samples=samples,
        key=key,
    )


def observe_keypoints(
    *views: View,
    cameras: Cameras,
    layout: str | None = None,
    fps: float = 30.0,
    noise: float | None = None,
    height: float | None = None,
    person: int = 0,
) -> Observation:
    """2D keypoints from cameras that are posed in a level world with Y up, as an observation for `fit`.

    The arguments are those of `fit_keypoints`.
    """
    footage = read_footage(views, cameras, layout=layout, fps=fps, person=person)
    if footage.self_calibrated:
        raise InputError("cameras that are found are only levelled in a fit; use `fit_keypoints`, and then its cameras")
    return observe_turned(footage, quat.IDENTITY, noise, height)


@in_float32
def observe_turned(footage: Footage, turn: Turn, noise: float | None, height: float | None) -> Images:
    """The footage as an observation, once its world has turned to about Y up."""
    views = Views.through(footage.cameras, footage.pixels).turned(single(turn))
    return trim(_observe_padded(footage, views, noise, height)[0], footage.pixels.shape[1])


class _Scene(NamedTuple):
    """The evidence in the world of the fit, to which `turn` leads from the calibration's. The images are padded."""

    images: Images
    estimates: Motion | None
    turn: Turn

    def turned(self, turn: Turn) -> "_Scene":
        images = _turn_images(self.images, single(turn))
        return _Scene(images, self.estimates and moved(self.estimates, turn), quat.multiply(turn, self.turn))


@in_float32
def fit_footage(
    prior: Prior,
    footage: Footage,
    *,
    noise: float | None = None,
    floor: Floor = "estimate",
    up: str | None = None,
    height: float | None = None,
    seated: bool = False,
    estimates: Motion | None = None,
    body: BodyModel | Skeleton | None = None,
    weights: presets.Weights | None = None,
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> KeypointFit:
    """`fit_keypoints` once the person is found. The world is levelled and the body sized between two fits."""
    if footage.self_calibrated and height is not None:
        footage, height = _at_height(footage, height), None
    cameras, frames = footage.cameras, footage.pixels.shape[1]
    stated, given = not (floor is None or isinstance(floor, str)), given_height(floor)
    # A world that is some camera's own frame has no reason to be level.
    poses = [] if is_traced(cameras) else [camera.extrinsics(frames) for camera in cameras]
    own_frames = [np.allclose(pose[0, :, :3], np.eye(3), atol=1e-4) for pose in poses]
    lone = footage.self_calibrated or (own_frames == [True] and np.allclose(poses[0][..., 3], 0))
    level = not lone and (up is not None or not any(own_frames))
    if stated and not (level or lone):
        raise InputError("the calibration's world is a camera's own frame, so a `floor` height needs `up` as well")
    views = Views.through(cameras, footage.pixels)
    up = up or ("-y" if lone else standing_axis(views))
    upright = quat.multiply(_FACING if lone else quat.IDENTITY, to_y_up(up))

    images, to_level = _observe_padded(footage, views.turned(single(upright)), noise, height)
    scene = _Scene(images, None, upright) if estimates is None else _with_estimates(images, estimates, frames, upright)
    scene = scene if level else scene.turned(to_level)
    if seated:
        scene = scene._replace(images=with_seated_legs(scene.images, pad(frames).valid))
    elif estimates is None:
        scene = scene._replace(images=without_unseen_legs(scene.images))
    # Where nothing else tells the body's size, the regressor's shape does.
    if body is None and height is None and len(cameras) == 1 and not (stated and level):
        body = _own_bones(estimates)

    guided = weights is not None or prior.initialiser is not None
    weights = weights or (presets.VIDEO if estimates is None else presets.VIDEO_AND_ESTIMATES)
    # The initialiser cannot measure bones in a few frames, so they are held the less.
    weights = weights.replace(offsets=weights.offsets * min(frames / (_MEASURED * footage.fps), 1))
    solver = dataclasses.replace(plan_solver([images], guided=prior.initialiser is not None), rounds=1)

    def fit_scene(scene: _Scene, floor: Floor, start: Fit | None = None, without: tuple[str, ...] = ()) -> Fit:
        rotations = [] if scene.estimates is None else [Rotations(scene.estimates.rotations, _ESTIMATES)]
        options: dict[str, Any] = {
            "body": body,
            "weights": weights.without(*without) if guided else None,
            "solver": solver,
            "start": start,
            "samples": 0 if start is None else samples,
            "key": key,
        }
        return fit(prior, trim(scene.images, frames), *rotations, fps=footage.fps, floor=floor, **options)

    if lone and footage.shot and footage.shot.camera == "travelling":
        scene, cameras = _with_travel(scene, footage, fit_scene(scene, None, without=_TRAVEL_TERMS))

    # The first fit has no floor: it finds the feet, which then tell where the floor is and how it slopes.
    first = indexable(fit_scene(scene, None))
    if floor is not None and not level:
        turn = _find_ground(prior, first.motion)[0]
        scene, first = scene.turned(turn), dataclasses.replace(first, motion=moved(first.motion, turn))
    elif stated and len(cameras) == 1 and height is None:
        scene, first = _standing_on(scene, first, _find_ground(prior, first.motion)[1], given)
    result = in_numpy(fit_scene(scene, floor if level or floor is None else "estimate", first))

    world, back, shift = upright, quat.multiply(upright, quat.inverse(scene.turn)), 0 * UP
    if lone:
        index, valid = pad(frames)
        ground = _floor_or_lowest(*single((cut(world_frames(result.motion)[0], index), valid, result.floor)))
        world, back, shift = scene.turn, quat.IDENTITY, ((given if stated else 0) - indexable(ground)) * UP
    result = with_motions(result, lambda motion: single(moved(motion, back, shift)))
    changed = {
        "floor": result.floor + shift[1] if level or lone else np.nan,
        "layout": footage.layout,
        "offsets": np.array(footage.timing.offsets if footage.timing else [0] * len(cameras), np.float32),
        "first_frame": footage.shot.start if footage.shot else 0,
    }
    placed = tuple(camera.in_world(to_matrices(world), shift) for camera in cameras)
    return in_numpy(
        KeypointFit(**vars(result) | changed, cameras=placed, keypoints=footage.pixels, up="y" if lone else up)
    )


def _at_height(footage: Footage, height: float) -> Footage:
    """With cameras that were found for a person of the standard height moved apart for one of this height."""
    scale = body_size(height)
    cameras = (dataclasses.replace(camera, translation=scale * camera.translation) for camera in footage.cameras)
    return footage._replace(cameras=tuple(cameras))


def body_size(height: float | None) -> float:
    """Of a person of this height, beside the lifter's body. Raises `InputError` if nobody has it."""
    if height is not None and not is_traced(height) and not _HEIGHTS[0] <= height <= _HEIGHTS[1]:
        raise InputError(f"a `height` of {height:g} is impossible; give the person's in metres")
    return 1.0 if height is None else height / STANDARD_HEIGHT


def _observe_padded(footage: Footage, views: Views, noise: float | None, height: float | None) -> tuple[Images, Turn]:
    """The padded observation, given the views in a world with Y about up; and the turn that levels that world."""
    check_noise(noise)
    if height is not None and len(footage.cameras) > 1:
        raise InputError("several cameras measure the person themselves; drop `height`")
    size = body_size(height)
    if not is_traced(views) and not jax.device_get(views).present.any():
        raise InputError("no frame shows enough of a body; at least three keypoints of the limbs are needed")
    landmarks = None
    if footage.landmarks is not None:
        frames, valid = pad(footage.pixels.shape[1])
        landmarks = single(cut(footage.landmarks.swapaxes(0, 1), frames) * valid[:, None, None, None])
    shape, vertical = lift_views(load_lifter(), views, fps=footage.fps, landmarks=landmarks)
    if footage.outside is not None:  # The lifter has learned what such guesses are worth.
        inside = ~footage.outside.swapaxes(0, 1)[pad(footage.pixels.shape[1]).frames]
        views = views._replace(confidence=indexable(views.confidence) * inside)
    focal = stack([camera.matrix[..., 0, 0].mean() for camera in footage.cameras])
    pixels = np.nan if noise is None else noise
    return _observe(views, shape, vertical, *single((focal, pixels, size, USUAL if landmarks is None else BLAZEPOSE)))


@program
def _observe(
    views: Views, shape: Shape, vertical: Array, focal: Array, noise: Array, size: Array, detector: keypoints.Detector
) -> tuple[Images, Turn]:
    if len(focal) > 1:
        size = jnp.nan_to_num(measure_size(views, shape.points[:, JOINTS:]), nan=1.0)
    angle = noise / jax.lax.stop_gradient(focal)
    return Images(views, shape.scaled(size), focal, angle, detector, jnp.float32(1)), levelling(vertical)


@program
def _turn_images(images: Images, turn: Turn) -> Images:
    return replace(images, views=images.views.turned(turn), shape=images.shape.turned(turn))


def _with_travel(scene: _Scene, footage: Footage, sliding: Fit) -> tuple[_Scene, tuple[Camera]]:
    """Let a lone camera travel, given a fit for which it stayed in place."""
    assert footage.shot
    (camera,), sliding = footage.cameras, in_numpy(sliding)
    frames = sliding.motion.frames
    rotations = camera.extrinsics(frames)[..., :3]
    from_world = rotations @ to_matrices(scene.turn).T
    steps = (steps_for(footage.shot, float(camera.matrix[0, 0]), frames)[:, None] @ from_world)[:, 0]
    centres = find_travel(sliding.motion, np.asarray(scene.images.views.confidence)[:frames, 0] > 0, steps)
    camera = dataclasses.replace(camera, rotation=rotations, translation=-(from_world @ centres[..., None])[..., 0])
    poses = Views.through([camera], footage.pixels).turned(single(scene.turn)).extrinsics
    views = scene.images.views._replace(extrinsics=poses)
    return scene._replace(images=replace(scene.images, views=views)), (camera,)


def _own_bones(estimates: Motion | None) -> Skeleton | None:
    """The estimates' skeleton, unless it is the stock one, which says nothing of this person."""
    if estimates is None or is_traced(estimates.skeleton):
        return None
    return None if np.allclose(estimates.skeleton.offsets, human.SKELETON.offsets, atol=1e-3) else estimates.skeleton


def _with_estimates(images: Images, estimates: Motion, frames: int, turn: Turn) -> _Scene:
    """Average a regressor's bodies with the lifter's. Their frame, which regressors do not state, is found."""
    check_motion(estimates, human.SKELETON)
    if estimates.frames != frames:
        raise InputError(
            f"there are {estimates.frames} estimates for {frames} frames of keypoints; "
            "give one human pose per frame, with NaN where there is none"
        )
    index, valid = pad(frames)
    shape, onto = _merge_estimates(images.shape, single(cut(estimates.rotations, index)), valid)
    return _Scene(replace(images, shape=shape, trust=np.float32(_TRUST_BESIDE)), moved(estimates, onto), turn)


@program
def _merge_estimates(lifted: Shape, rotations: Float[Array, "frames 22 4"], valid: Array) -> tuple[Shape, Turn]:
    whole = valid & jnp.isfinite(rotations).all((1, 2))
    rotations = geometry.normalize(jnp.where(whole[:, None, None], rotations, geometry.identity((1, 1))))
    joints, orientations = forward_kinematics(human.SKELETON, rotations, jnp.zeros((len(whole), 3)))
    body = Posed(joints, orientations, rotations, jnp.asarray(human.SKELETON.offsets))
    points = jnp.concatenate([joints, locate(body, keypoints.PLACES)], 1) - joints[:, TRUNK].mean(1, keepdims=True)
    limbs = keypoints.LIMB_JOINTS
    weights = whole[:, None] * lifted.precision[:, limbs]
    onto = best_rotation(jnp.einsum("tj,tja,tjb->ab", weights, lifted.points[:, limbs], points[:, limbs]))
    usual = jnp.nanmedian(jax.lax.stop_gradient(jnp.where(lifted.precision > 0, lifted.precision, jnp.nan)), 0)
    estimated = Shape(geometry.rotate(onto, points), whole[:, None] * usual[None], jnp.zeros_like(points))
    return merge_shapes(stack([lifted, estimated])), onto


def _find_ground(prior: Prior, motion: Motion) -> tuple[Turn, Float[AnyArray, ""]]:
    """The turn that levels the places where a fitted body plants its feet, and the floor's height before it."""
    timeline = Timeline.plan(motion.frames, motion.fps, prior.config.fps)
    frames, valid = pad(timeline.working_frames)
    joints = single(cut(world_frames(resample(motion, timeline.working_frames, timeline.working_fps))[0], frames))
    precision = np.full(joints.shape[:2], ROUGHNESS**-2, np.float32)
    touching = complete(prior, Windows.plan(timeline.working_frames), joints, precision, np.float32(np.nan)).contacts
    return indexable(_ground(joints, touching, valid, np.float32(timeline.working_fps)))


@program
def _ground(joints: Array, touching: Array, valid: Array, fps: Array) -> tuple[Turn, Float[Array, ""]]:
    turn = levelling(level_by_feet(joints, jnp.nan_to_num(touching) * valid[:, None], fps))
    return turn, estimate_floor(joints, touching, valid, fps)


@program
def _floor_or_lowest(joints: Array, valid: Array, floor: Array) -> Float[Array, ""]:
    lowest = usual_lowest(jax.lax.stop_gradient(joints)[..., 1].min(1), valid) - contacts.SOLE
    return jnp.where(jnp.isnan(floor), lowest, floor)


def _standing_on(scene: _Scene, first: Fit, seen: AnyArray, floor: AnyArray) -> tuple[_Scene, Fit]:
    """One camera cannot tell size from distance, but a known floor can: scale the body about the camera to reach it."""
    motion = first.motion
    images, scale, centres = indexable(_scale_to_floor(scene.images, pad(motion.frames).valid, *single((seen, floor))))
    if not is_traced(scale) and not _SCALES[0] < scale < _SCALES[1]:
        raise InputError("a person on that floor would be of no human size; check `floor`, `up` and the calibration")
    centres = trim(centres, motion.frames)
    skeleton = motion.skeleton.with_offsets(scale * motion.skeleton.offsets)
    motion = Motion(skeleton, motion.rotations, centres + scale * (motion.translation - centres), motion.fps)
    return scene._replace(images=images), dataclasses.replace(first, motion=motion)


@program
def _scale_to_floor(images: Images, valid: Array, seen: Array, floor: Array) -> tuple[Images, Array, Array]:
    centres = images.views.centres[:, 0]
    above = jnp.mean(centres[:, 1], where=valid)
    telling = (above - floor > _LOW_CAMERA) & jnp.isfinite(seen)
    scale = jnp.where(telling, (above - floor) / (above - jnp.nan_to_num(seen)), 1)
    return replace(images, shape=images.shape.scaled(scale)), scale, centres
