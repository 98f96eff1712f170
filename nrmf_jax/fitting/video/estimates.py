"""Refining a mesh regressor's poses, which were estimated frame by frame, without their keypoints."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import Fit, fit
from nrmf_jax.fitting.core.problem import FOLLOWING, Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.start import anchor_joints
from nrmf_jax.fitting.joints import Floor
from nrmf_jax.fitting.rotations import Rotations
from nrmf_jax.fitting.video.keypoints import check_options, floor_under
from nrmf_jax.prior.model import Prior


class Settings(NamedTuple):
    """How much to trust what, tuned on validation motion by `benchmarks/accuracy/video.py`."""

    weights: Weights = FOLLOWING._replace(
        anchor=0.01,
        anchor_velocity=0.1,
        anchor_acceleration=1.0,
        anchor_rotation=0.3,
        joint_velocity=0.1,
        rotation_velocity=100.0,
        pose_field=150.0,
        velocity_field=0.3,
        acceleration_field=0.3,
    )
    drift: float = 2.5  # a regressor's whole error, which mostly lasts many frames, over its jitter


def refine_estimates(
    prior: Prior,
    estimates: Motion,
    *,
    floor: Floor = None,
    settings: Settings = Settings(),  # noqa: B008
) -> Fit:
    """Refine human poses with Y roughly up and NaN where missing. The rougher they are, the more they may change."""
    check_options(prior, estimates.fps, None, floor)
    if not np.isfinite(estimates.rotations).all(-1).any():
        raise InputError("every rotation is missing; give at least one pose")
    timeline = Timeline.plan(estimates.frames, estimates.fps, prior.config.fps)
    rotations = gather_rotations(timeline, np.asarray(estimates.rotations))
    path = _gather(timeline, np.asarray(estimates.translation)[:, None])[:, 0]
    filled = quat.fill_vectors(path, np.zeros(3))
    origin = np.median(filled, 0)

    posed = world_frames(Motion(estimates.skeleton, rotations, np.zeros_like(path), timeline.working_fps))[0]
    shake, wobble = _jitter(posed[:, 4:], 0.02), _jitter(path, 0.02)
    # The root's noise moves all joints at once, which the initialiser would take for motion.
    joints = posed + gaussian_filter1d(filled - origin, min(100 * wobble, 3) + 1e-3, axis=0, mode="nearest")[:, None]
    height = np.nan if floor is None or isinstance(floor, str) else floor - origin[1]
    known = np.isfinite(joints[..., 0]).astype(np.float32)
    if not known[:, 1:].any():
        raise InputError("the root's rotation is missing in every frame; give at least one")
    anchor = jax.device_get(anchor_joints(prior, np.nan_to_num(joints), known, noise=2 * shake, floor=height)[0])
    anchor = anchor._replace(
        rotations=np.where(np.isnan(rotations), anchor.rotations, rotations),
        rotation_spread=np.where(np.isnan(rotations[..., 0]), anchor.rotation_spread, np.inf),
        offsets=np.broadcast_to(estimates.skeleton.offsets, joints.shape),
    )
    if floor == "estimate":
        height = floor_under(anchor.joints, anchor.contacts)

    turns = np.cumsum(np.nan_to_num(quat.relative(rotations[:-1], rotations[1:])), 0) + 0 * rotations[1:, :, 1:]
    spreads = np.full(known.shape, settings.drift * _jitter(turns, 0.04))
    moves = np.full(len(path), settings.drift * wobble)
    seen = Rotations(*jax.device_put((rotations, spreads, path - origin, moves, 3.0)))
    stages = settings.weights.stage_one(), settings.weights
    result = fit(prior, [seen], anchor, fps=timeline.working_fps, floor=height, stages=stages, fixed_body=True)
    motion = jax.device_get(timeline.restore(result.motion))
    motion = dataclasses.replace(motion, skeleton=estimates.skeleton, translation=motion.translation + origin)
    return dataclasses.replace(result, motion=motion)


def gather_rotations(
    timeline: Timeline, rotations: Float[np.ndarray, "frames joints 4"]
) -> Float[np.ndarray, "working joints 4"]:
    """Rotations at the working frames, NaN where missing."""
    return quat.unit(_gather(timeline, quat.continuous(quat.fill(rotations)) + 0 * rotations))


def _gather(timeline: Timeline, values: Float[np.ndarray, "frames points n"]) -> Float[np.ndarray, "working points n"]:
    if timeline.stride == 1:
        return values
    known = np.isfinite(values).all(-1).astype(np.float32)
    values, known = jax.device_get(timeline.gather(np.nan_to_num(values), known, wild=0.05))
    return np.where(known[..., None] > 0, values, np.nan)


def _jitter(tracks: Float[np.ndarray, "frames ... 3"], default: float) -> float:
    """The white noise per axis, from fourth differences; at least a tenth of the default."""
    rough = np.linalg.norm(np.diff(tracks, 4, axis=0), axis=-1) / np.sqrt(70)
    return max(float(np.nanmedian(rough)) / 1.54, default / 10) if np.isfinite(rough).sum() > 3 else default
