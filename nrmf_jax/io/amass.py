"""AMASS `.npz` files, and our results, which are AMASS files with a few more arrays."""

import dataclasses
import os
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from nrmf_jax.arrays import single_if_near
from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel, one_shape
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.io import npz
from nrmf_jax.io.smpl_take import (
    BETAS,
    LAYOUTS,
    NoMotionError,
    SmplTake,
    matching_betas,
    passed_through,
    rest_pose,
    to_motion,
    to_parameters,
    up_rotation,
)

__all__ = ["NoMotionError", "SmplTake", "read_amass", "up_rotation", "write_amass", "write_result"]

VERSION = 4
_RATES = ("mocap_framerate", "mocap_frame_rate")
_TRUE_RATES = {"bmlhandball": 240.0, "20160930_50032": 60.0, "20161014_50033": 60.0}
# The SMPL-X release repeats `poses` in parts.
_PARTS = {
    "root_orient": (0, 1),
    "pose_body": (1, 22),
    "pose_jaw": (22, 23),
    "pose_eye": (23, 25),
    "pose_hand": (-30, None),
}
_OURS = ("nrmf_version", "joints", "offsets", "joint_names", "parents", "rest_pelvis", "up")
_KEYS = ("poses", "trans", "betas", "gender", *_RATES, *_PARTS, *_OURS)


def is_amass(names: Set[str]) -> bool:
    """Whether these are the names of the arrays in an AMASS file or a result."""
    return "nrmf_version" in names or ("trans" in names and not names.isdisjoint(_RATES))


def read_amass(
    path: str | os.PathLike[str], *, body: BodyModel | None = None, up: str | None = None, fps: float | None = None
) -> SmplTake:
    """Read an AMASS file or a result.

    Args:
      path: The `.npz`. Pickled arrays in it are left out.
      body: The model that an AMASS file was made for; without it, the proportions are the human preset's.
        A result always comes back on its own offsets.
      up: The file's up axis, if it is not Z or the one that a result records.
      fps: Replaces the stored frame rate.
    """
    arrays = npz.read_npz(path)
    is_result = "nrmf_version" in arrays
    if is_result and npz.numbers(path, arrays, "nrmf_version") > VERSION:
        raise InputError(f"{path}: a result of a newer format; upgrade nrmf-jax")
    if "joints_unit" in arrays and not npz.numbers(path, arrays, "joints_unit") > 0:
        raise InputError(f"{path}: `joints_unit` is not a positive number of metres; remove it")
    poses = _poses(path, arrays)
    frames, joints, _ = poses.shape
    betas = _betas(path, arrays)
    if is_result:
        skeleton, rest_pelvis = _skeleton(path, arrays), npz.numbers(path, arrays, "rest_pelvis", 3)
    else:
        skeleton, rest_pelvis = rest_pose(path, joints, betas, body)
    if joints not in ((22, *LAYOUTS) if human.is_human(skeleton) else (len(skeleton.names),)):
        raise InputError(f"{path}: `poses` is {3 * joints} wide, which fits no skeleton; SMPL's is 72, 156 or 165")
    up = (up or npz.text(arrays, "up", "z")).lower()
    fps, notes = (fps, ()) if fps is not None else _rate(path, arrays, trusted=is_result)
    pelvis = npz.numbers(path, arrays, "trans", frames, 3) + rest_pelvis
    return SmplTake(
        to_motion(path, skeleton, poses, pelvis, up=up, fps=fps),
        betas=betas,
        gender=npz.text(arrays, "gender", "neutral").removeprefix("b'").removesuffix("'").lower(),
        up=up,
        rest_pelvis=rest_pelvis,
        other_poses=poses[:, len(skeleton.names) :],
        extras={
            name: array for name, array in arrays.items() if name not in (*_KEYS, "first_frame") and array is not None
        },
        notes=notes,
        first=_first(path, arrays),
    )


def write_amass(path: str | os.PathLike[str], take: SmplTake) -> None:
    """Write a take as a result file, on the take's own axes."""
    motion = take.motion
    poses, trans = to_parameters(take)
    unit = take.extras.get("joints_unit", 1.0)  # AMASS's own keys are always in metres
    arrays: dict[str, Any] = passed_through(take) | {
        "poses": poses.reshape(motion.frames, -1),
        "trans": trans,
        "betas": _stored_betas(take),
        "gender": take.gender,
        "mocap_framerate": float(motion.fps),
        "joints": single_if_near(world_frames(motion)[0] @ up_rotation(take.up) / unit),
        "offsets": motion.skeleton.offsets,
        "joint_names": motion.skeleton.names,
        "parents": motion.skeleton.parents,
        "rest_pelvis": take.rest_pelvis,
        "up": take.up,
        "nrmf_version": VERSION,
    }
    if "num_betas" in arrays:
        arrays["num_betas"] = len(arrays["betas"])
    if take.first is not None:
        arrays["first_frame"] = take.first
    if human.is_human(motion.skeleton) and poses.shape[1] in LAYOUTS:
        parts = _PARTS if poses.shape[1] == 55 else ("root_orient", "pose_body")
        arrays |= {name: poses[:, slice(*_PARTS[name])].reshape(motion.frames, -1) for name in parts}
        arrays |= {"surface_model_type": LAYOUTS[poses.shape[1]], "mocap_frame_rate": float(motion.fps)}
    npz.write_npz(path, arrays)


def write_result(
    path: str | os.PathLike[str],
    motion: Motion,
    *,
    betas: Float[ArrayLike, " betas"] | None = None,
    body: BodyModel | None = None,
    up: str = "y",
    extras: Mapping[str, ArrayLike] | None = None,
) -> None:
    """Write a Y-up motion as a result file whose up axis is `up`.

    With a `body`, `trans` and the width of `poses` are that model's, its name is stored as `body`, and `betas`
    default to those that match the motion's bones. `extras` are stored as they are.
    """
    write_amass(path, as_result(path, motion, betas=betas, body=body, up=up, extras=extras))


def as_result(
    path: str | os.PathLike[str],
    motion: Motion,
    *,
    betas: Float[ArrayLike, " betas"] | None,
    body: BodyModel | None,
    up: str,
    extras: Mapping[str, ArrayLike] | None,
) -> SmplTake:
    """What `write_result` writes."""
    stored = {name: np.asarray(array) for name, array in (extras or {}).items()}
    if taken := sorted(set(stored) & set(_KEYS)):
        raise ValueError(f"extras may not be called {', '.join(taken)}: the format uses those names")
    take = SmplTake(motion, up=up, extras=stored)
    if not human.is_human(motion.skeleton):
        take = dataclasses.replace(take, rest_pelvis=np.zeros(3))
    if body is not None:
        if not body.fits(motion.skeleton):
            raise InputError(f"{path}: a {body.name} body does not fit this motion's skeleton; choose another body")
        betas = matching_betas(body, motion.skeleton) if betas is None else np.asarray(betas)
        others = len(body.names) - len(motion.skeleton.names) if body.name in LAYOUTS.values() else 0
        take = dataclasses.replace(
            take,
            rest_pelvis=np.asarray(body.rest_joints(betas)[0]),
            other_poses=np.zeros((motion.frames, others, 3)),
            extras=stored | {"body": np.array(body.name)},
        )
    return take if betas is None else dataclasses.replace(take, betas=np.asarray(betas))


def _stored_betas(take: SmplTake) -> Float[np.ndarray, " betas"]:
    """Sixteen of SMPL's, which GMR insists on; more only where they are not zero. Other models' stay as they are."""
    betas = np.asarray(one_shape(np.asarray(take.betas)))
    if not human.is_human(take.motion.skeleton) or str(take.extras.get("body")) == "open":
        return betas
    return betas if betas[BETAS:].any() else np.pad(betas, (0, BETAS))[:BETAS]


def _poses(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> Float[np.ndarray, "frames joints 3"]:
    first = next((name for name in ("poses", "root_orient") if name in arrays), None)
    if first is None and "betas" in arrays:
        raise NoMotionError(f"{path}: holds a body shape and no motion; choose a file with `poses`")
    if first is None:
        raise InputError(f"{path}: has no `poses`; a motion needs AMASS's `poses`, `trans` and `mocap_framerate`")
    if not npz.numbers(path, arrays, first, -1).size:
        raise NoMotionError(f"{path}: has no frames; choose a file with motion")
    frames = len(arrays[first]) if arrays[first].ndim > 1 else 1
    names = ["poses"] if first == "poses" else [name for name in _PARTS if name in arrays]
    return np.concatenate([npz.numbers(path, arrays, name, frames, -1, 3) for name in names], 1)


def _betas(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> Float[np.ndarray, " betas"]:
    if "betas" not in arrays:
        return np.zeros(BETAS)
    betas = npz.numbers(path, arrays, "betas", -1)
    if not np.isfinite(betas).all():
        raise InputError(f"{path}: `betas` are not all finite; correct or remove them")
    # Mesh regressors store one row for each frame.
    return betas.reshape(len(arrays["betas"]), -1).mean(0) if arrays["betas"].ndim > 1 and betas.size else betas


def _first(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> int | None:
    first = float(npz.numbers(path, arrays, "first_frame")) if "first_frame" in arrays else np.nan
    return int(first) if first.is_integer() else None


def _skeleton(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> Skeleton:
    parents = npz.numbers(path, arrays, "parents", -1)
    offsets = npz.numbers(path, arrays, "offsets", len(parents), 3).astype(np.float32)
    try:
        return Skeleton(tuple(map(str, arrays["joint_names"])), tuple(map(int, parents)), offsets)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path}: its `joint_names` and `parents` are not a tree; write the result again") from error


def _rate(path: str | os.PathLike[str], arrays: Mapping[str, Any], *, trusted: bool) -> tuple[float, tuple[str, ...]]:
    name = next((name for name in (*_RATES, "fps") if name in arrays), None)
    if name is None:
        raise InputError(f"{path}: has no `mocap_framerate`; give the frame rate with `fps`")
    stored = float(npz.numbers(path, arrays, name))
    # AMASS is laid out as DATASET/SUBJECT/TAKE.
    for folder in () if trusted else Path(os.path.abspath(path)).parts[-3:-1]:
        if abs((true := _TRUE_RATES.get(folder.lower(), stored)) - stored) > 1:
            return true, (f"AMASS stores {stored:g} fps for {folder}, which really is {true:g} fps",)
    return stored, ()
