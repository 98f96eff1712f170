"""Meshcapade's `.smpl` files: an `.npz` of SMPL parameters, split by body part. Any suffix is accepted."""

import os
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.errors import InputError
from nrmf_jax.io import npz
from nrmf_jax.io.smpl_take import NoMotionError, SmplTake, passed_through, rest_pose, to_motion, to_parameters

CODEC_VERSION = 2
_GENDERS = ("neutral", "male", "female")
_HANDS = {"leftHandPose": 15, "rightHandPose": 15}
_SMPL, _SMPLH, _SMPLX = {"bodyPose": 24}, {"bodyPose": 22, **_HANDS}, {"bodyPose": 22, "headPose": 3, **_HANDS}
# The joints in each part, by `smplVersion`: SMPL, SMPL-H, SMPL-X, SUPR, SMIL and SMPL-XS.
_PARTS = {0: _SMPL, 1: _SMPLH, 2: _SMPLX, 3: _SMPLX, 6: _SMPL, 7: _SMPLX}
_EXTRAS = ("smplVersion", "expressionParameters", "vertexOffsets")


def is_codec(names: Set[str]) -> bool:
    """Whether these are the names of the arrays in such a file, whatever its suffix."""
    return bool(names & {"bodyPose", "shapeParameters"}) and "poses" not in names


def read_smpl(
    path: str | os.PathLike[str], *, body: BodyModel | None = None, up: str | None = None, fps: float | None = None
) -> SmplTake:
    """Read a `.smpl` file, taken as Y up unless `up` says otherwise. The options are those of `read_amass`."""
    arrays = npz.read_npz(path)
    if _integer(path, arrays, "codecVersion", 1) > CODEC_VERSION:
        raise InputError(f"{path}: a newer version of the .smpl format; upgrade nrmf-jax")
    if (parts := _PARTS.get(_integer(path, arrays, "smplVersion", 2))) is None:
        raise InputError(f"{path}: its model does not have SMPL's joints; export it as SMPL, SMPL-H or SMPL-X")
    frames = _integer(path, arrays, "frameCount", 0)
    if not frames or "bodyPose" not in arrays:
        raise NoMotionError(f"{path}: holds a body shape and no motion; choose a file with `bodyPose`")

    def per_frame(name: str, *shape: int) -> np.ndarray:
        return npz.numbers(path, arrays, name, frames, *shape) if name in arrays else np.zeros((frames, *shape))

    poses = np.concatenate([per_frame(name, joints, 3) for name, joints in parts.items()], 1)
    betas = npz.numbers(path, arrays, "shapeParameters", -1) if "shapeParameters" in arrays else np.zeros(10)
    skeleton, rest_pelvis = rest_pose(path, poses.shape[1], betas, body)
    if fps is None:
        fps = 30.0 if frames == 1 and "frameRate" not in arrays else float(npz.numbers(path, arrays, "frameRate"))
    up = (up or "y").lower()
    return SmplTake(
        to_motion(path, skeleton, poses, per_frame("bodyTranslation", 3) + rest_pelvis, up=up, fps=fps),
        betas=betas,
        gender=dict(enumerate(_GENDERS)).get(_integer(path, arrays, "gender", 0), "neutral"),
        up=up,
        rest_pelvis=rest_pelvis,
        other_poses=poses[:, 22:],
        extras={name: arrays[name] for name in _EXTRAS if arrays.get(name) is not None},
    )


def write_smpl(path: str | os.PathLike[str], take: SmplTake) -> None:
    """Write a `.smpl` file in the take's own frame. The format holds neither bone offsets nor an up axis."""
    if not human.is_human(take.motion.skeleton):
        raise InputError(f"{path}: the .smpl format holds only humans; write .npz, .bvh or .glb instead")
    poses, trans = to_parameters(take)
    extras = passed_through(take)
    versions = [version for version, parts in _PARTS.items() if sum(parts.values()) == poses.shape[1]]
    version = next((v for v in versions if np.array_equal(extras.get("smplVersion", -1), v)), versions[0])
    parts = _PARTS[version]
    floats = {
        **{name: extras[name] for name in _EXTRAS[1:] if name in extras},
        **dict(zip(parts, np.split(poses, np.cumsum(list(parts.values()))[:-1], 1), strict=True)),
        "bodyTranslation": trans,
        "frameRate": take.motion.fps,
        # The open body's betas would give an SMPL model another shape.
        "shapeParameters": np.zeros(10) if str(extras.get("body")) == "open" else np.ravel(take.betas),
    }
    integers = {
        "codecVersion": CODEC_VERSION,
        "smplVersion": version,
        "gender": _GENDERS.index(take.gender) if take.gender in _GENDERS else 0,
        "frameCount": take.motion.frames,
    }
    arrays: dict[str, Any] = {name: np.asarray(value, np.float32) for name, value in floats.items()}
    npz.write_npz(path, arrays | {name: np.int32(value) for name, value in integers.items()})


def _integer(path: str | os.PathLike[str], arrays: Mapping[str, Any], name: str, default: int) -> int:
    value = float(npz.numbers(path, arrays, name)) if name in arrays else float(default)
    if not value.is_integer() or value < 0:
        raise InputError(f"{path}: `{name}` is {value}; it should be a whole number")
    return int(value)
