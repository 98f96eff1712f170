"""A take in SMPL's parameters, and the conversion between those and a `Motion`."""

import dataclasses
import os
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from nrmf_jax.arrays import single_if_near
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import to_matrices
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.body.smpl import SMPL_PELVIS, SMPLX_PELVIS
from nrmf_jax.errors import InputError, UnusableError

LAYOUTS = {24: "smpl", 52: "smplh", 55: "smplx"}
BETAS = 16  # in AMASS, and so in the programs that read its layout


class NoMotionError(UnusableError):
    """The file holds a body shape and no motion."""


@dataclasses.dataclass(frozen=True)
class SmplTake:
    """A motion, with all else that its file held. Replace `motion` and write it back to keep the rest.

    Attributes:
      motion: Y up; its translation is the pelvis position.
      betas: Shape coefficients.
      gender: "neutral", "male" or "female".
      up: The file's up axis.
      rest_pelvis: The model's pelvis at rest. SMPL's `trans` is the pelvis position less this.
      other_poses: Rotation vectors of the joints after the motion's: hands and face.
      extras: The file's other arrays.
      notes: What the reader assumed or corrected, for the user.
      origin: What to call it.
      first: The number of its first frame in the video, if the file states one.
      level: Whether its frame is a world's, which has a floor, rather than a camera's.
      people: How many the file holds.
    """

    motion: Motion
    betas: Float[np.ndarray, " betas"] = dataclasses.field(default_factory=lambda: np.zeros(16))
    gender: str = "neutral"
    up: str = "y"
    rest_pelvis: Float[np.ndarray, "3"] = dataclasses.field(default_factory=lambda: np.array(SMPL_PELVIS))
    other_poses: Float[np.ndarray, "frames others 3"] = dataclasses.field(default_factory=lambda: np.zeros((0, 0, 3)))
    extras: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    origin: str = "SMPL parameters"
    first: int | None = None
    level: bool = True
    people: int = 1


def fingers_of(take: SmplTake) -> Float[np.ndarray, "frames 30 3"] | None:
    """The rotation vectors of the take's fingers, unless it has none or they are all flat."""
    fingers = take.other_poses[:, -len(human.FINGERS) :]
    has_hands = human.is_human(take.motion.skeleton) and fingers.shape[1] == len(human.FINGERS)
    return fingers if has_hands and np.nan_to_num(fingers).any() else None


def with_fingers(take: SmplTake, fingers: Float[np.ndarray, "frames 30 3"] | None) -> SmplTake:
    """The take with these fingers, if its layout has room for any. SMPL's has not."""
    face = (take.other_poses.shape[1] or len(human.FINGERS)) - len(human.FINGERS)
    if fingers is None or face < 0:
        return take
    return dataclasses.replace(take, other_poses=np.pad(fingers, ((0, 0), (face, 0), (0, 0))))


def matching_betas(body: BodyModel, skeleton: Skeleton) -> Float[np.ndarray, " betas"]:
    """The likeliest of the model's first shapes with these bones. SMPL-X's later columns are facial expressions."""
    count = 10 if (body.name, body.num_betas) == ("smplx", 20) else BETAS  # Version 1.0 has ten of each.
    body = dataclasses.replace(body, joint_directions=body.joint_directions[..., :count])
    return np.asarray(body.match_betas(skeleton.offsets))


def revised(take: SmplTake, motion: Motion, up: str) -> SmplTake:
    """The take with another motion and up axis. Cameras turn with the world; what described an old motion goes."""
    extras = dict(take.extras)
    pairs = (motion.rotations, take.motion.rotations), (motion.translation, take.motion.translation)
    if not all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        for name in ("contacts", "doubtful", "spread"):
            extras.pop(name, None)
    cameras = extras.get("camera_extrinsics")
    if cameras is not None and cameras.shape[-2:] == (3, 4) and cameras.dtype.kind == "f":
        turn = np.eye(4, dtype=cameras.dtype)
        turn[:3, :3] = up_rotation(take.up).T @ up_rotation(up)
        extras["camera_extrinsics"] = cameras @ turn
    return dataclasses.replace(take, motion=motion, up=up, extras=extras)


def followed_by(first: SmplTake, second: SmplTake | None, motion: Motion) -> SmplTake:
    """The first take's shape and axes, for a motion that begins with it and ends with the second."""
    before, hands = first.motion.frames, first.other_poses
    if hands.size:
        after = np.zeros((1, *hands.shape[1:]))
        if second and second.other_poses.shape[1:] == hands.shape[1:]:
            frames = int((second.motion.frames - 1) * motion.fps / second.motion.fps + 1e-3) + 1
            after = retime(second.other_poses, min(frames, motion.frames - before))
        between = np.linspace(hands[-1], after[0], motion.frames - before - len(after) + 2)[1:-1]
        hands = np.concatenate([hands, between, after])
    extras = {name: array for name, array in first.extras.items() if np.ndim(array) < 2 or len(array) != before}
    return dataclasses.replace(first, motion=motion, other_poses=hands, extras=extras)


def up_rotation(up: str) -> Float[np.ndarray, "3 3"]:
    """The rotation from a frame with this up axis to ours. For "z" it takes (x, y, z) to (x, z, -y)."""
    return to_matrices(to_y_up(up)).round()


def rest_pose(
    path: str | os.PathLike[str], joints: int, betas: np.ndarray, body: BodyModel | None
) -> tuple[Skeleton, Float[np.ndarray, "3"]]:
    """The skeleton and resting pelvis for a file of SMPL's betas, which mean nothing to the open body."""
    if body is None or body.name == "open":
        return human.SKELETON, np.array(SMPLX_PELVIS if joints == 55 else SMPL_PELVIS)
    if not body.fits(human.SKELETON):
        raise InputError(f"{path}: holds a human, which a {body.name} body cannot play; choose another body")
    return body.fold(22).skeleton(betas.astype(np.float32)), np.asarray(body.rest_joints(betas)[0])


def to_motion(
    path: str | os.PathLike[str],
    skeleton: Skeleton,
    poses: Float[np.ndarray, "frames all 3"],
    pelvis: Float[np.ndarray, "frames 3"],
    *,
    up: str,
    fps: float,
) -> Motion:
    """The Y-up motion of rotation vectors and pelvis positions in a file's frame. What is not finite becomes NaN."""
    if not 0 < fps < 1e5:
        raise InputError(f"{path}: a frame rate of {fps} is impossible; give the real one with `fps`")
    poses, pelvis = (np.where(np.abs(part) < 1e9, part, np.nan) for part in (poses[:, : len(skeleton.names)], pelvis))
    wxyz, translation = quat.exp(poses), pelvis @ up_rotation(up).T
    wxyz[:, 0] = quat.multiply(to_y_up(up), wxyz[:, 0])
    return Motion(skeleton, wxyz.astype(np.float32), single_if_near(translation), float(fps))


def to_parameters(take: SmplTake) -> tuple[Float[np.ndarray, "frames all 3"], Float[np.ndarray, "frames 3"]]:
    """SMPL's `poses` and `trans` in the take's own frame. A human without hands gets SMPL-H's, held flat."""
    motion, turn = take.motion, up_rotation(take.up)
    if motion.rotations.ndim != 3:
        raise ValueError(f"a file holds one take, not rotations of shape {motion.rotations.shape}; index the batch")
    wxyz = np.array(motion.rotations, np.float64)
    wxyz[:, 0] = quat.multiply(quat.inverse(to_y_up(take.up)), wxyz[:, 0])
    poses = quat.log(wxyz)
    others = np.zeros((motion.frames, 30 if human.is_human(motion.skeleton) else 0, 3))
    if take.other_poses.size:
        others = retime(take.other_poses, motion.frames)
    return np.concatenate([poses, others], 1), np.asarray(motion.translation, np.float64) @ turn - take.rest_pelvis


def passed_through(take: SmplTake) -> dict[str, np.ndarray]:
    """The take's extras. If the motion was resampled, those with a row for each frame follow it."""
    before = len(take.other_poses)
    return {
        name: retime(array, take.motion.frames) if np.ndim(array) > 1 and len(array) == before > 0 else array
        for name, array in take.extras.items()
    }


def retime(rows: np.ndarray, frames: int) -> np.ndarray:
    """The nearest row for each of `frames` instants over the same span."""
    return rows[np.linspace(0, len(rows) - 1, frames).round().astype(int)]
