"""Joint angles with the names and signs of OpenSim's full-body model (Rajagopal et al., 2016).

Each segment has the frame that Wu et al. (2002) recommend: in the anatomical position X points forward, Y up and Z to
the right. Left limbs are mirrored first, so that a sign means the same on both sides.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.marker_sets import recognise
from nrmf_jax.body.motion import Motion, check_motion
from nrmf_jax.body.posing import to_matrices, world_frames
from nrmf_jax.errors import InputError

Frames = Float[np.ndarray, "frames 3 3"]  # the columns are a segment's axes in the world
Angles = Float[np.ndarray, "frames 3"]
Columns = dict[str, Float[np.ndarray, " frames"]]

_FORWARD = np.array([0.0, 0, 1])  # in the T-pose, as is the next
_DOWN = np.array([0.0, -1, 0])
_UPRIGHT = np.array([[0.0, 0, -1], [0, 1, 0], [1, 0, 0]])  # the frame of the pelvis, the trunk and the feet
_PELVIS_ORIGIN = np.array([0.056, 0.078, 0])  # metres from between the hips' centres to between the iliac spines
_SPINES_SLOPE = np.radians(
    6
)  # from the posterior iliac spines down to the anterior ones, in the model's neutral pelvis
_FLATTEST = 0.05  # of the frames: those in which both ends of a foot are lowest
_MOST_PITCH = np.radians(20)  # beyond which a foot at its lowest is not flat on the floor
_STRAIGHT = 0.05  # the squared sine of the bend below which a limb's plane says little about its hinge
_SHOULDER_MIDRANGE = np.array([45, -45, 0])  # degrees


def joint_angles(
    motion: Motion, *, markers: Float[ArrayLike, "frames markers 3"] | None = None, labels: Sequence[str] = ()
) -> dict[str, Float[np.ndarray, " frames"]]:
    """The coordinates of OpenSim's full-body model in each frame. They are estimates, and no clinical measurement.

    Args:
      motion: One take on the human joints, such as a fit's. Where a rotation is missing, its angles are NaN.
      markers: Those of the `Fit`, if it is one to markers. The pelvis then takes its axes from the iliac spines, and
        each foot is neutral where it is flat on the floor, as in a laboratory's calibration.
      labels: One for each marker.

    Returns:
      Columns by name: `time` in seconds, `pelvis_tx`, `pelvis_ty` and `pelvis_tz` in metres, and angles such as
      `knee_angle_r` in degrees. The manual's page on biomechanics gives their conventions.

    Raises:
      InputError: The motion is a batch, its joints are not the human ones, or the markers do not match it.

    Example:
      >>> import jax, nrmf_jax
      >>> motion = nrmf_jax.sample_motion(nrmf_jax.load_prior(), jax.random.key(0), seconds=0.2).motion
      >>> nrmf_jax.joint_angles(motion)["knee_angle_r"].shape == (motion.frames,)
      True
    """
    if isinstance(motion, Motion) and not human.is_human(motion.skeleton):
        raise InputError("joint angles need the 22 human joints; read the take without a `skeleton` of its own")
    check_motion(motion, human.SKELETON)
    joints, orientations = world_frames(motion)
    tracks = [] if markers is None else marker_tracks(motion, markers, labels)
    pelvis = orientations[:, 0] @ _pelvis_axes(orientations[:, 0], tracks)
    trunk = orientations[:, human.NAMES.index("spine3")] @ _UPRIGHT
    origin = joints[:, human.indices("hip")].mean(1) + pelvis @ _PELVIS_ORIGIN

    columns = {"time": np.arange(motion.frames) / motion.fps}
    columns |= _named("pelvis_tilt pelvis_list pelvis_rotation", _unwrapped(_cardan(np.eye(3), pelvis)))
    columns |= _named("pelvis_tx pelvis_ty pelvis_tz", origin)
    limbs = {side[0]: _Side(side, np.asarray(motion.skeleton.offsets), orientations) for side in ("right", "left")}
    for letter, side in limbs.items():
        foot = side.segment("ankle")
        if tracks:
            foot = _levelled(foot, joints[:, [side.joints["ankle"], side.joints["foot"]], 1])
        columns |= {f"{name}_{letter}": values for name, values in _leg(side, pelvis, foot).items()}
    columns |= _named("lumbar_extension lumbar_bending lumbar_rotation", _cardan(pelvis, trunk))
    for letter, side in limbs.items():
        columns |= {f"{name}_{letter}": values for name, values in _arm(side, trunk).items()}
    return columns


def marker_tracks(
    motion: Motion, markers: Float[ArrayLike, "frames markers 3"], labels: Sequence[str]
) -> list[tuple[str, Float[np.ndarray, "frames 3"]]]:
    """The label and the positions of each marker that is ever there."""
    positions = np.asarray(markers, float)
    if positions.shape != (motion.frames, len(labels), 3):
        wanted = (motion.frames, len(labels), 3)
        raise InputError(f"the markers have shape {positions.shape}; give {wanted}, one for each of `labels`")
    tracks = zip(labels, positions.swapaxes(0, 1), strict=True)
    return [(label, track) for label, track in tracks if np.isfinite(track).any()]


def _pelvis_axes(root: Frames, tracks: Sequence[tuple[str, np.ndarray]]) -> Float[np.ndarray, "3 3"]:
    """The pelvis's frame in the root's. A fit leaves their tilt to the prior, so markers know it better."""
    known = {found[1]: track for label, track in tracks if (found := recognise(label))}
    fronts = (("LASI", "RASI"), ("LFWT", "RFWT"))
    backs = (("LPSI", "RPSI"), ("LBWT", "RBWT"), ("SACR",))
    front, back = (next((names for names in each if known.keys() >= set(names)), ()) for each in (fronts, backs))
    if not front or not back:
        return _UPRIGHT
    left, right = (known[name] for name in front)
    spans = np.stack([right - left, (left + right) / 2 - np.mean([known[name] for name in back], 0)], 1) @ root
    if not (seen := np.isfinite(spans).all((1, 2))).any():
        return _UPRIGHT
    across, forward = np.median(spans[seen], 0)
    return _frame(np.cross(across, forward), across) @ _about_z(_SPINES_SLOPE)


def _levelled(foot: Frames, heights: Float[np.ndarray, "frames 2"]) -> Frames:
    """A foot's frame, pitched so that it is level when its ankle and its toes are at their lowest."""
    if not (known := np.isfinite(heights).all(1) & np.isfinite(foot).all((1, 2))).any():
        return foot
    lift = (heights[known] - heights[known].min(0)).max(1)
    vertical = np.median(foot[known][lift <= np.quantile(lift, _FLATTEST), 1], 0)
    pitch = np.arctan2(vertical[0], vertical[1])
    return foot @ _about_z(-pitch) if abs(pitch) < _MOST_PITCH else foot


def _about_z(radians: float) -> Float[np.ndarray, "3 3"]:
    return to_matrices(quat.exp(np.array([0, 0, radians])))


class _Side:
    """The segments of one side, as those of a right side."""

    def __init__(
        self, name: str, offsets: Float[np.ndarray, "22 3"], orientations: Float[np.ndarray, "frames 22 3 3"]
    ) -> None:
        self.joints = {joint.removeprefix(f"{name}_"): index for index, joint in enumerate(human.NAMES)}
        self.offsets = offsets
        self.orientations = orientations
        self.mirror = np.diag([1, 1, 1 if name == "right" else -1])

    def mirrored(self, frames: Frames) -> Frames:
        return self.mirror @ frames @ self.mirror

    def segment(self, joint: str, bone: str | None = None, front: np.ndarray = _FORWARD) -> Frames:
        """The frame that a joint carries. In the T-pose, Y runs up the bone that ends at `bone`, and X to `front`."""
        rest = _UPRIGHT
        if bone:
            along = -self.offsets[self.joints[bone]]
            rest = _frame(along, np.cross(front, along))
        return self.mirrored(self.orientations[:, self.joints[joint]] @ rest)


def _leg(side: _Side, pelvis: Frames, foot: Frames) -> Columns:
    thigh, shank = _hinged(side.segment("hip", "knee"), side.segment("knee", "ankle"))
    return {
        **_named("hip_flexion hip_adduction hip_rotation", _cardan(side.mirrored(pelvis), thigh)),
        "knee_angle": -_cardan(thigh, shank)[:, 0],
        **_named("ankle_angle subtalar_angle", _cardan(shank, foot)[:, :2]),
    }


def _arm(side: _Side, trunk: Frames) -> Columns:
    humerus, ulna = _hinged(side.segment("shoulder", "elbow"), side.segment("elbow", "wrist"))
    hand = side.segment("wrist", "wrist", front=_DOWN)
    wrist = _cardan(ulna, hand, "YZX")
    wrist[:, 0] = _around(wrist[:, 0], 90)
    return {
        **_named("arm_flex arm_add arm_rot", _nearest(_cardan(side.mirrored(trunk), humerus), _SHOULDER_MIDRANGE)),
        "elbow_flex": _cardan(humerus, ulna)[:, 0],
        **_named("pro_sup wrist_flex wrist_dev", wrist),
    }


def _hinged(upper: Frames, lower: Frames) -> tuple[Frames, Frames]:
    """Both segments, twisted about their bones until they share a hinge, which is normal to the limb where it bends."""
    normal, axis = np.cross(upper[..., 1], lower[..., 1]), upper[..., 2]
    hinge = _STRAIGHT * axis + np.sum(normal * axis, -1, keepdims=True) * normal
    return _frame(upper[..., 1], hinge), _frame(lower[..., 1], hinge)


def _frame(y: Float[np.ndarray, "*batch 3"], z: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3 3"]:
    """The right-handed frame with this Y, and a Z as near to `z` as it can be."""
    x, y = quat.unit(np.cross(y, z)), quat.unit(y)
    return np.stack([x, y, np.cross(x, y)], -1)


def _cardan(parent: Frames, child: Frames, axes: str = "ZXY") -> Angles:
    """The degrees of three rotations about moving axes that lead from one frame to the other."""
    relative = parent.mT @ child
    i, j, k = map("XYZ".index, axes)  # in cyclic order
    first = np.arctan2(-relative[:, j, k], relative[:, k, k])
    second = np.arcsin(relative[:, i, k].clip(-1, 1))
    # Found from the first, the third is right even in gimbal lock, where the first is arbitrary.
    row = np.cos(first)[:, None] * relative[:, j] + np.sin(first)[:, None] * relative[:, k]
    return np.degrees(np.stack([first, second, np.arctan2(row[:, i], row[:, j])], -1))


def _nearest(angles: Angles, centre: Float[np.ndarray, "3"]) -> Angles:
    """Of the two sets of Cardan angles for each rotation, the one that is nearer to a centre."""
    both = _around(np.stack([angles, 180 + angles * [1, -1, 1]]), centre)
    distances = np.linalg.norm(both - centre, axis=-1, keepdims=True)
    return np.where(distances[0] <= distances[1], both[0], both[1])


def _around(degrees: np.ndarray, centre: float | np.ndarray) -> np.ndarray:
    return (degrees - centre + 180) % 360 + centre - 180


def _unwrapped(angles: Angles) -> Angles:
    known = np.isfinite(angles).all(-1)
    angles[known] = np.unwrap(angles[known], period=360, axis=0)
    return angles


def _named(names: str, values: Float[np.ndarray, "frames n"]) -> Columns:
    return dict(zip(names.split(), values.T, strict=True))
