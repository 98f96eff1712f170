"""Poses that a body cannot take.

The pose field cannot tell those from poses that are merely rare, such as a high side kick. So humans are held to
generous anatomical limits, and other bodies to a great distance from their prior.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion

ALONG_TIME = np.array([[0, 1, 0]] * 3)  # a structuring element for (frames, joints)
_FARTHEST = np.radians(70)
_TURNS = np.radians(
    human.per_joint(np.inf, hip=170, spine1=85, spine2=75, spine3=75, neck=95, head=95, collar=120, ankle=105, foot=105)
)
_X, _Y, _Z = np.eye(3)
# A part, its bone in the T-pose, a direction in its parent's frame, and the degrees that it can lean that way.
# Directions are for the left side.
_LEANS = (
    ("knee", -_Y, _Z, 20),
    ("knee", -_Y, _X, 50),
    ("knee", -_Y, -_X, 50),
    ("elbow", _X, -_Z, 35),
    ("wrist", _X, -_X, 35),
    ("hip", -_Y, -_Z, 75),
)
_HINGES = human.indices("knee", "elbow")


def find_impossible(
    motion: Motion,
    away: Float[np.ndarray, "frames joints-1"],
    missing: Bool[np.ndarray, "frames joints"],
    strength: float,
) -> Bool[np.ndarray, "frames joints"]:
    """Each stretch in which a joint passes its limit, from where it comes near it.

    Args:
      motion: Finite, at about the prior's rate.
      away: How far the pose field would turn each joint, in radians.
      missing: Rotations that were made up, and are not judged.
      strength: Below 1 it widens the limits, and above 1 it narrows only the field's.
    """
    is_human = human.is_human(motion.skeleton)
    if is_human:
        excess = _anatomical_excess(np.asarray(motion.rotations)) * min(strength, 1) ** 0.5
    else:
        away = np.pad(away, ((0, 0), (1, 0)))
        excess = (away > 0.5 * away.max(1, keepdims=True)) * away / _FARTHEST * min(strength, 2) ** 0.5
    excess = np.where(missing, 0, excess)
    flags = ndimage.binary_propagation(excess > 1, ALONG_TIME, excess > 0.8)
    # A joint that is strange for most of a take more likely has an unusual rest pose. A hinge's cannot be mistaken.
    habit = flags.mean(0) > 0.5
    habit[_HINGES if is_human else []] = False
    return ndimage.binary_dilation(flags & ~habit, ALONG_TIME, 2)


def _anatomical_excess(rotations: Float[np.ndarray, "frames 22 4"]) -> Float[np.ndarray, "frames 22"]:
    """How far each joint goes, as a share of its nearest limit."""
    excess = quat.angle(rotations) / _TURNS
    for part, bone, direction, limit in _LEANS:
        for joint, side in zip(human.indices(part), (np.ones(3), np.array([-1, 1, 1])), strict=True):
            lean = np.arcsin(np.clip(quat.rotate(rotations[:, joint], bone * side) @ (direction * side), -1, 1))
            excess[:, joint] = np.maximum(excess[:, joint], np.degrees(lean) / limit)
    return excess
