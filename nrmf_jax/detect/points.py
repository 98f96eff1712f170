"""An array of joints or keypoints in space: its order, its unit and its up axis."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.arrays import nanmean, nanmedian, single
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.axes import describe_units, detect_units, detect_up, metres_per_unit
from nrmf_jax.body.layouts import from_layout, is_blazepose, lists_joints
from nrmf_jax.detect.layouts import choose_layout, is_about_hips
from nrmf_jax.detect.size import check_size
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.diagnosis import is_mirrored
from nrmf_jax.io.smpl_take import up_rotation

_STILL = 0.001  # metres by which the hips stray sideways, in points that were made relative to them
_STRANGER = 0.2  # of a body's extent: the mean step of its points beyond which it is someone else
_JUDGED, _HIP = 96, 1  # the frames in which a body is checked for being mirrored, and the joint taken for its origin
_LEG = 0.8  # metres of thigh and shin


class Points(NamedTuple):
    """Our 22 joints, or else our 25 keypoints, in metres with Y up and with a score last.

    Attributes:
      layout: The one in which they were read.
      up: The array's own up axis.
      unit: The metres in its unit.
      in_place: Whether they are relative to the hips, and so have no path and no floor.
      blazepose: Whether they are BlazePose's world landmarks.
      found: What had to be detected, in words.
    """

    points: Float[np.ndarray, "frames points 4"]
    layout: str
    up: str
    unit: float
    in_place: bool
    blazepose: bool
    found: str


def read_points(
    array: Float[np.ndarray, "frames points 4"], *, layout: str | None, units: str | None, up: str | None
) -> Points:
    """Detect what is not given. The last column is a confidence."""
    layout = choose_layout(array, layout)
    blazepose, joints = is_blazepose(layout) and is_about_hips(array), from_layout(array, layout, wanted=human.NAMES)
    points = joints if lists_joints(layout) else from_layout(array, layout)
    if not joints[:, keypoints.LIMB_JOINTS, 3].any():
        raise InputError("every point of the limbs is missing; give at least one")
    if points is not joints:
        joints[:, human.TOES] = points[:, keypoints.among("big_toe")]
    joints = np.where(joints[..., 3:] > 0, joints[..., :3], np.nan)
    root = joints[:, 0] if np.isfinite(joints[:, 0]).any() else joints[:, human.indices("hip")].mean(1)

    bones = np.stack([_between(joints, "hip", "knee"), _between(joints, "knee", "ankle")])
    leg = nanmedian(np.linalg.norm(bones, axis=-1).sum(0))
    unit = metres_per_unit(units) if units else detect_units(leg) if leg > 0 and not blazepose else 1.0
    scatter = unit * nanmean((root - nanmean(root, 0)) ** 2, 0) ** 0.5
    in_place = blazepose or bool(len(points) > 1 and np.sort(scatter)[1] < _STILL)
    axis = up or ("-y" if blazepose else _up_axis(joints, leg))
    points = np.dstack([unit * points[..., :3] @ up_rotation(axis).T, points[..., 3]])
    advice = check_size(
        points[..., :3], points[..., 3], human.SKELETON, unit=unit, up=None if axis == "y" and not up else axis
    )
    sample = joints[np.linspace(0, len(joints) - 1, _JUDGED).round().astype(int)]
    if leg > 0 and not blazepose and is_mirrored(*single((sample - sample[:, _HIP, None], leg / _LEG))):
        raise InputError(f"read as {layout}, the body is mirrored; negate one axis, or swap left and right")
    found = {
        f"in units of {describe_units(unit)}": not units and unit != 1,
        f"{axis.upper()} up": not up and axis != "y",
        "relative to the hips": in_place,
    }
    words = "".join(f", {text}" for text, holds in found.items() if holds)
    return Points(points, layout, axis, unit, in_place, blazepose, words + advice)


def follow_pose(people: Sequence[Float[np.ndarray, "_ points 4"]], person: int) -> Float[np.ndarray, "frames points 4"]:
    """One of the first people to appear, among bodies that have no place: in each frame, the most like their last."""
    first = next(frame for frame in people if len(frame))
    if not 0 <= person < len(first):
        raise InputError(f"there is no person {person}; choose from 0 to {len(first) - 1}")
    track, last = np.zeros((len(people), *first.shape[1:])), first[person]
    for row, frame in zip(track, people, strict=True):
        apart = np.nan_to_num(np.linalg.norm((frame - last)[..., :3], axis=-1)).mean(-1)
        if len(frame) == len(first) == 1 or apart.min(initial=np.inf) < _STRANGER * np.nanmax(
            np.ptp(last[:, :3], axis=0)
        ):
            row[:] = last = frame[apart.argmin()]
    return track


def _between(joints: np.ndarray, upper: str, lower: str) -> np.ndarray:
    return joints[:, human.indices(upper)] - joints[:, human.indices(lower)]


def _up_axis(joints: Float[np.ndarray, "frames 22 3"], leg: float) -> str:
    limbs = joints[:, keypoints.LIMB_JOINTS]
    if not (whole := np.isfinite(limbs).all((1, 2))).any() or not leg > 0:
        return "y"
    return detect_up(limbs[whole], _between(joints, "shoulder", "ankle").mean(1)[whole], leg)
