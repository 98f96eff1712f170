"""A mesh regressor's SMPL estimates for each frame, in an `.npz` under the names that regressors give them."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.axes import UP_AXES
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.posing import world_frames
from nrmf_jax.errors import InputError
from nrmf_jax.io import npz
from nrmf_jax.io.smpl_take import SmplTake, rest_pose, to_motion

_PARTS = (("poses",), ("pose",), ("global_orient", "body_pose"), ("root_orient", "pose_body"))
_PATHS = ("trans", "transl", "cam_t", "pred_cam_t")
_LONGEST = 1_000_000


def is_take(arrays: Mapping[str, Any]) -> bool:
    """Whether these are the arrays of an AMASS file or a result, which state their rate and their up axis."""
    return "trans" in arrays and any(name in arrays for name in ("mocap_framerate", "mocap_frame_rate"))


def read_estimates(
    path: str | os.PathLike[str], *, fps: float | None = None, up: str | None = None, body: BodyModel | None = None
) -> SmplTake:
    """Read rotation vectors or matrices. Frames that `frame_ids` skips are NaN, and without a path the root stays put.

    Args:
      path: The `.npz`.
      fps: By default its `fps`, or else 30.
      up: By default the axis along which the body mostly stands, which in a camera's frame is -Y.
      body: The model that the regressor uses, for the proportions of its `betas`.
    """
    arrays = npz.read_npz(path)
    parts = next((parts for parts in _PARTS if all(name in arrays for name in parts)), None)
    if parts is None:
        raise InputError(f"{path}: holds no SMPL poses; save `poses`, or `global_orient` and `body_pose`")
    first = arrays[parts[0]]
    frames = len(first) if first is not None and first.ndim > 1 else 1
    poses = np.concatenate([_rotation_vectors(path, arrays, name, frames) for name in parts], 1)
    if poses.shape[1] < len(human.NAMES):
        raise InputError(f"{path}: its poses have {poses.shape[1]} joints; SMPL's have at least 22, with the root")
    betas = npz.numbers(path, arrays, "betas", -1) if "betas" in arrays else np.zeros(10)
    if betas.size and "betas" in arrays and arrays["betas"].ndim > 1:
        betas = np.ma.masked_invalid(betas.reshape(-1, arrays["betas"].shape[-1])).mean(0).filled(0)
    skeleton, rest_pelvis = rest_pose(path, poses.shape[1], np.nan_to_num(betas), body)
    name = next((name for name in _PATHS if name in arrays), None)
    pelvis = (npz.numbers(path, arrays, name, frames, 3) if name else np.zeros((frames, 3))) + rest_pelvis
    if "frame_ids" in arrays:
        poses, pelvis = (
            _spread(path, part, npz.numbers(path, arrays, "frame_ids", frames)) for part in (poses, pelvis)
        )
    if not np.isfinite(poses).all((1, 2)).any():
        raise InputError(f"{path}: no frame has a finite pose; check the regressor's output")
    if fps is None:
        fps = float(npz.numbers(path, arrays, "fps")) if "fps" in arrays else 30.0
    if up is None:
        joints = world_frames(to_motion(path, skeleton, poses, 0 * poses[:, 0], up="y", fps=fps))[0]
        standing = np.nansum(joints[:, human.indices("shoulder")] - joints[:, human.indices("ankle")], (0, 1))
        up = max(UP_AXES, key=lambda axis: standing @ UP_AXES[axis])
    motion = to_motion(path, skeleton, poses, pelvis, up=up, fps=fps)
    others = np.nan_to_num(poses[:, len(human.NAMES) :])
    return SmplTake(motion, betas=np.nan_to_num(betas), up=up, rest_pelvis=rest_pelvis, other_poses=others)


def _rotation_vectors(
    path: str | os.PathLike[str], arrays: Mapping[str, Any], name: str, frames: int
) -> Float[np.ndarray, "frames joints 3"]:
    values = npz.numbers(path, arrays, name, frames, -1, 3)
    if arrays[name].ndim < 3 or arrays[name].shape[-2:] != (3, 3):
        return values
    matrices = values.reshape(frames, -1, 3, 3)
    known = np.isfinite(matrices).all((-2, -1)) & matrices.any((-2, -1))
    given, vectors = matrices[known], np.full(matrices.shape[:-1], np.nan)
    if not np.allclose(given @ given.mT, np.eye(3), atol=0.05) or (np.linalg.det(given) < 0).any():
        raise InputError(f"{path}: `{name}` has 3 x 3 blocks that are not rotations; save rotation vectors")
    if known.any():
        vectors[known] = quat.log(Rotation.from_matrix(given).as_quat(scalar_first=True))
    return vectors


def _spread(path: str | os.PathLike[str], rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    if not (numbers[0] >= 0 and (np.diff(numbers) >= 1).all() and numbers[-1] < _LONGEST):
        raise InputError(f"{path}: its `frame_ids` do not count upwards from 0 or more; save one person's frames")
    spread = np.full((int(numbers[-1]) + 1, *rows.shape[1:]), np.nan)
    spread[numbers.astype(int)] = rows
    return spread
