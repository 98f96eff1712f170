"""How a rig must be posed to stand in the human T-pose.

A reference pose gives the torso and a first guess at the limbs. The limbs are then swung straight, and the motion
settles what a pose cannot: their twist, from the way knees and elbows bend, and the feet, from how they stand.
"""

import itertools
import re

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.spatial.transform import Rotation

from nrmf_jax.body import quaternions as quat
from nrmf_jax.rigs.recognition import SIDES, family
from nrmf_jax.rigs.rig import Animation, Tracks, lineage

RESTS = ("zero", "first", "motion", "smpl")
X, Y, Z = np.eye(3)
_QUARTER_TURNS = Rotation.create_group("O").as_quat(scalar_first=True)
_FOOT_SLOPE = np.radians(25)
_HIP_SKEW = np.radians(5)  # by which a rig's own hips may be out of line
# The T-pose that BVH conversions of CMU takes begin with bows the head by this much to look ahead.
_ACCLAIM_NOD = np.radians(16)


def detect_rest(rig: Animation, parts: dict[str, int]) -> str:
    """`"zero"` if the rig stands when no joint is rotated, otherwise `"motion"`."""
    at, _ = _stand(rig, parts, "zero")
    for side, out in zip(SIDES, (X, -X), strict=True):
        hip, knee, ankle, shoulder, wrist = (
            at[parts[f"{side}_{part}"]] for part in ("hip", "knee", "ankle", "shoulder", "wrist")
        )
        arm, legs = quat.unit(wrist - shoulder), quat.unit(np.array([knee - hip, ankle - knee]))
        if legs[:, 1].max() > -0.75 or arm @ Y > 0.6 or arm @ out < -0.3 or (shoulder - at[parts["head"]]) @ out <= 0:
            return "motion"
    return "zero"


def body_axis(rig: Animation, parts: dict[str, int]) -> Float[np.ndarray, "3"]:
    """From the ankles to the head when no joint is rotated."""
    ends = [parts[name] for name in ("head", "left_ankle", "right_ankle")]
    points, _ = rig.posed(np.tile(quat.IDENTITY, (len(rig.names), 1))).world(ends)
    head, left, right = (points[joint][0] for joint in ends)
    return head - (left + right) / 2


def asymmetry(rig: Animation, parts: dict[str, int]) -> float:
    """By how many legs the sides differ at most when no joint is rotated. Infinite if the rig does not stand then."""
    if detect_rest(rig, parts) != "zero":
        return np.inf
    at, _ = _stand(rig, parts, "zero")
    left, right = (
        np.array(
            [at[parts[f"{side}_{part}"]] - at[parts["head"]] for part in ("hip", "ankle", "knee", "elbow", "wrist")]
        )
        for side in SIDES
    )
    return float(np.linalg.norm(left * [-1, 1, 1] - right, axis=-1).max() / np.linalg.norm(left[1] - left[0]))


def t_pose(rig: Animation, parts: dict[str, int], rest: str, upright: quat.Quaternions) -> Tracks:
    """The world rotation in the T-pose of each joint that leads to one of `parts`.

    Args:
      rig: With nothing missing.
      parts: From `recognise`.
      rest: The reference pose: all rotations zero, the first frame, or the motion's mean. "smpl" takes the zero
        pose for the T-pose as it is.
      upright: Turns the rig's world to Y up.
    """
    _, pose = _stand(rig, parts, rest)
    if rest == "smpl":
        return pose
    if rest == "zero" and family(rig.names) == "Acclaim":
        _turn(pose, rig, parts["head"], quat.exp(X * _ACCLAIM_NOD))
    points, turns = rig.world(parts.values())
    for side, out in zip(SIDES, (X, -X), strict=True):
        for names, along, bend in ((("shoulder", "elbow", "wrist"), out, Z), (("hip", "knee", "ankle"), -Y, -Z)):
            upper, lower, end = (parts[f"{side}_{name}"] for name in names)
            for start, stop in ((upper, lower), (lower, end)):
                bone = np.median(quat.rotate(quat.inverse(turns[start]), points[stop] - points[start]), 0)
                _turn(pose, rig, start, quat.between(quat.rotate(pose[start], bone), along))
            seen = quat.rotate(quat.inverse(turns[upper]), quat.unit(points[end] - points[lower]))
            twist = _hinge_twist(quat.rotate(pose[upper], seen), along, bend, posed=rest != "motion")
            _turn(pose, rig, upper, twist)
            if rest != "motion":  # A real pose already has its palms and feet right.
                _turn(pose, rig, end, quat.inverse(twist))
        if rest == "motion":
            _thumb_forward(pose, rig, parts[f"{side}_wrist"], out)

        ankle, toes = parts[f"{side}_ankle"], parts.get(f"{side}_foot")
        foot = foot_bone(rig, ankle, toes)
        if rest == "motion" and foot.any():
            slope = Z * np.cos(_FOOT_SLOPE) - Y * np.sin(_FOOT_SLOPE)
            _turn(pose, rig, ankle, quat.between(quat.rotate(pose[ankle], foot), slope))
        shin = points[parts[f"{side}_knee"]] - points[ankle]
        planted = _planted(quat.rotate(upright, points[ankle]), quat.rotate(upright, shin), rig.fps)
        if planted.any():
            up = quat.rotate(quat.inverse(quat.multiply(upright, turns[ankle][planted])), Y)
            level = quat.between(quat.rotate(pose[ankle], np.median(up, 0)), Y)
            if quat.angle(level) < np.radians(30):  # Beyond that it stands on tiptoe, or not at all.
                _turn(pose, rig, ankle, level)
        ahead = quat.rotate(pose[ankle], foot) * [1, 0, 1]
        if np.linalg.norm(ahead) > 0.3 * np.linalg.norm(foot):
            _turn(pose, rig, ankle, quat.exp(-Y * np.arctan2(ahead[0], ahead[2])))
        if toes is not None and (planted.any() or rest == "motion"):
            bent = quat.multiply(quat.inverse(turns[ankle]), turns[toes])
            pose[toes] = quat.multiply(pose[ankle], quat.mean(bent[planted] if planted.any() else bent))
    return pose


def foot_bone(rig: Animation, ankle: int, toes: int | None) -> Float[np.ndarray, "3"]:
    """From the ankle to the toes, or else to the farthest point of the foot, in the ankle's frame."""
    if toes is not None:
        points, turns = rig.world([toes])
        return np.median(quat.rotate(quat.inverse(turns[ankle]), points[toes] - points[ankle]), 0)
    reach = [np.zeros(3)]
    for joint in range(ankle, len(rig.names)):
        chain = lineage(rig.parents, joint)
        if ankle in chain:
            reach.append(rig.offsets[chain[chain.index(ankle) + 1 :]].sum(0) + rig.tips.get(joint, 0))
    return reach[np.linalg.norm(reach, axis=-1).argmax()]


def _stand(rig: Animation, parts: dict[str, int], rest: str) -> tuple[Tracks, Tracks]:
    """World positions and rotations in the reference pose, turned to Y up and facing +Z."""
    local = np.tile(quat.IDENTITY, (len(rig.names), 1))
    if rest == "first":
        local = rig.rotations[0]
    if rest == "motion":
        local = _without_posture(rig, parts)
    points, turns = rig.posed(local).world(parts.values())
    left, right, head = (points[parts[name]][0] for name in ("left_hip", "right_hip", "head"))
    frame = quat.from_axes(left - right, head - (left + right) / 2)
    axes = quat.multiply(turns[parts["pelvis"]][0], _QUARTER_TURNS)
    nearest = axes[np.abs(axes @ frame).argmax()]
    if np.linalg.norm(quat.relative(frame, nearest)) < np.radians(15 if rest == "first" else 30):
        across = quat.rotate(nearest, X) @ quat.unit(left - right)
        turned = rest == "zero" and across < np.cos(_HIP_SKEW)  # A scene may hold its figure at any heading.
        frame = quat.from_axes(left - right, quat.rotate(nearest, Y)) if turned else nearest
    back = quat.inverse(frame)
    return (
        dict(zip(points, quat.rotate(back, np.concatenate(list(points.values()))), strict=True)),
        dict(zip(turns, quat.multiply(back, np.concatenate(list(turns.values()))), strict=True)),
    )


def _without_posture(rig: Animation, parts: dict[str, int]) -> Float[np.ndarray, "joints 4"]:
    """The mean pose, rounded. Frames that follow the bones differ by quarter turns; the remainder is posture."""
    means = np.array([quat.mean(track) for track in rig.rotations.swapaxes(0, 1)])
    local = _QUARTER_TURNS[np.abs(means @ _QUARTER_TURNS.T).argmax(-1)]
    local[quat.angle(means) < np.radians(60)] = quat.IDENTITY
    # Limbs bend and twist too far for that. One that runs straight through a joint can only be rolled there.
    for side, name in itertools.product(SIDES, ("knee", "elbow", "wrist")):
        joint = parts[f"{side}_{name}"]
        along = quat.unit(rig.offsets[joint])
        onward = rig.offsets[np.array(rig.parents) == joint].sum(0) + rig.tips.get(joint, 0)
        if onward.any() and quat.unit(onward) @ along < 0.5:
            continue
        roll = 2 * np.arctan(means[joint, 1:] @ along / (means[joint, 0] or 1e-9))
        # A forearm may be held a quarter turn round for a whole take, so only rigs known to roll it are believed.
        believed = name == "knee" or (name == "wrist" and family(rig.names) in ("Biped", "Unreal"))
        quarters = round(roll / (np.pi / 2)) if abs(roll) > np.radians(60 if believed else 140) else 0
        local[joint] = quat.exp(along * quarters * np.pi / 2)
    return local


def _thumb_forward(pose: Tracks, rig: Animation, wrist: int, along: np.ndarray) -> None:
    """Roll a hand by quarter turns until its thumb, if it has one, points forward and a little down."""
    thumbs = [j for j, name in enumerate(rig.names) if rig.parents[j] == wrist and re.search("(?i)thumb|finger0", name)]
    if thumbs and abs(quat.unit(thumb := quat.rotate(pose[wrist], rig.offsets[thumbs[0]])) @ along) < 0.95:
        rolls = quat.exp(np.outer(np.arange(4) * np.pi / 2, along))
        _turn(pose, rig, wrist, rolls[(quat.rotate(rolls, thumb) @ (Z - 0.3 * Y)).argmax()])


def _turn(pose: Tracks, rig: Animation, top: int, turn: quat.Quaternions) -> None:
    """Turn a joint and all that hangs from it."""
    joints = [joint for joint in pose if top in lineage(rig.parents, joint)]
    pose.update(zip(joints, quat.multiply(turn, np.array([pose[joint] for joint in joints])), strict=True))


def _hinge_twist(
    lower: Float[np.ndarray, "frames 3"], along: np.ndarray, bend: np.ndarray, *, posed: bool
) -> quat.Quaternions:
    """The turn about `along` after which the lower bone's directions lean towards `bend`."""
    lean = lower - np.outer(lower @ along, along)
    lean = np.mean(lean * np.linalg.norm(lean, axis=-1, keepdims=True), 0)
    # A limb that stays within 6 degrees of straight says nothing; 12 degrees are enough. To overrule a real pose
    # it takes 25, since limbs also lean sideways and backwards a little.
    size = float(np.linalg.norm(lean))
    trust = np.clip(((max(lean @ bend, size - 0.14) if posed else size) - 0.01) / 0.03, 0, 1)
    return quat.exp(along * trust * np.arctan2(np.cross(lean, bend) @ along, lean @ bend))


def _planted(
    ankle: Float[np.ndarray, "frames 3"], shin: Float[np.ndarray, "frames 3"], fps: float
) -> Bool[np.ndarray, " frames"]:
    """The frames in which a foot is probably flat on the floor: low, slow and under its knee."""
    ankle, shin = (ndimage.gaussian_filter1d(x, 0.04 * min(fps, 1000), axis=0, mode="nearest") for x in (ankle, shin))
    length = np.median(np.linalg.norm(shin, axis=-1))
    standing = shin[:, 1] > 0.85 * length
    if not standing.any():
        return standing
    low = standing & (ankle[:, 1] <= np.percentile(ankle[standing, 1], 10) + 0.05 * length)
    speed = np.linalg.norm(np.gradient(ankle, axis=0), axis=-1) if len(ankle) > 1 else np.zeros(1)
    return low & (speed <= np.percentile(speed[low], 60))
