"""Fits to other programs' joints and keypoints in space."""

import dataclasses
from typing import Any

import numpy as np

from nrmf_jax.arrays import in_float32, in_numpy, single
from nrmf_jax.body import human, keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.layouts import is_blazepose
from nrmf_jax.detect.points import Points
from nrmf_jax.detect.sides import untangle
from nrmf_jax.fitting.floor import Floor
from nrmf_jax.fitting.levelling import moved
from nrmf_jax.fitting.pipeline import fit
from nrmf_jax.fitting.result import Fit, with_motions
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.sources.keypoints import Keypoints
from nrmf_jax.fitting.weights import IN_PLACE
from nrmf_jax.fitting.windows import pad, trim
from nrmf_jax.io.lifter_file import load_lifter
from nrmf_jax.io.smpl_take import up_rotation
from nrmf_jax.prior.lifter import JOINTS, Seen, lift
from nrmf_jax.prior.model import Prior

_FLIP = np.diag(up_rotation("-y"))  # between a camera's frame and the same with Y up
_LASTING = 0.8  # the noise at which lifted joints are fitted, as a share of their usual spread


@in_float32
def fit_in_space(prior: Prior, seen: Points, *, fps: float, noise: float | None, floor: Floor, **options: Any) -> Fit:
    """Fit them. A joint's score is an inverse variance, and a keypoint's one over a spread."""
    human.check_human(prior.skeleton, f"points in the layout {seen.layout}")
    points, scores = seen.points[..., :3], seen.points[..., 3] / seen.points[..., 3].max()
    if floor == "estimate" and (seen.in_place or seen.up == "-y"):  # A camera's frame is not level.
        floor = None
    observation, turn = Joints(points, scores, noise), None
    if seen.blazepose and seen.up == "-y":
        observation, turn = _corrected(points, scores, fps, noise)
    elif points.shape[1] == len(keypoints.NAMES):
        track = untangle(np.dstack([points, scores]), fps=fps)
        places = (keypoints.BLAZEPOSE if is_blazepose(seen.layout) else keypoints.USUAL).places
        observation = Keypoints(track[..., :3], track[..., 3] ** 2, noise, places)
    result = in_numpy(
        fit(prior, observation, fps=fps, floor=floor, weights=IN_PLACE if seen.in_place else None, **options)
    )
    if turn is not None:
        result = with_motions(result, lambda motion: single(moved(motion, quat.inverse(turn))))
    return dataclasses.replace(result, layout=seen.layout)


def _corrected(points: np.ndarray, scores: np.ndarray, fps: float, noise: float | None) -> tuple[Joints, np.ndarray]:
    """The joints that the lifter makes of BlazePose's world landmarks, in a level world; and the turn into that."""
    frames, valid = pad(len(points))
    landmarks = (points * _FLIP)[frames] * valid[:, None, None]
    seen = single(Seen(0 * landmarks, landmarks, scores[frames] * valid[:, None]))
    joints, spread, _, up = trim(lift(load_lifter(), seen, np.array([0.0, -1, 0]), fps=fps), len(points))
    shown = scores.max(1) > 0
    spread = np.sqrt(np.mean(spread[:, :JOINTS] ** 2, -1))
    turn = quat.between(shown @ up * _FLIP, np.array([0.0, 1, 0]))
    joints = joints[:, :JOINTS] * _FLIP
    joints = quat.rotate(turn, joints - joints[:, human.indices("hip")].mean(1, keepdims=True))
    usual = np.median(spread[shown])
    return Joints(joints, shown[:, None] * np.minimum(usual / spread, 1) ** 2, noise or _LASTING * usual), turn
