"""The human preset: SMPL's 22 body joints, in a T-pose with Y up, facing +Z, and the left hand towards +X."""

import numpy as np

from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError

# Name, parent, and the offset of an average adult in centimetres.
_JOINTS = (
    ("pelvis", -1, (0, 0, 0)),
    ("left_hip", 0, (7, -9, -0.5)),
    ("right_hip", 0, (-7, -9, -0.5)),
    ("spine1", 0, (0, 11, -2.5)),
    ("left_knee", 1, (3.5, -38, -0.5)),
    ("right_knee", 2, (-3.5, -38, -0.5)),
    ("spine2", 3, (0, 13.5, 0)),
    ("left_ankle", 4, (-1.5, -40, -4)),
    ("right_ankle", 5, (1.5, -40, -4)),
    ("spine3", 6, (0, 5.5, 2.5)),
    ("left_foot", 7, (2.5, -5.5, 12)),
    ("right_foot", 8, (-2.5, -5.5, 12)),
    ("neck", 9, (0, 21.5, -4)),
    ("left_collar", 9, (8, 12, -3.5)),
    ("right_collar", 9, (-8, 12, -3.5)),
    ("head", 12, (0, 6.5, 5)),
    ("left_shoulder", 13, (9.5, 3, -1)),
    ("right_shoulder", 14, (-9.5, 3, -1)),
    ("left_elbow", 16, (26, -1, -2.5)),
    ("right_elbow", 17, (-26, -1, -2.5)),
    ("left_wrist", 18, (25, 1, 0)),
    ("right_wrist", 19, (-25, 1, 0)),
)
NAMES = tuple(name for name, _, _ in _JOINTS)
PARENTS = tuple(parent for _, parent, _ in _JOINTS)
SKELETON = Skeleton(NAMES, PARENTS, np.array([offset for _, _, offset in _JOINTS], np.float32) / 100)
# The joints that SMPL-H adds, in its order.
HAND = tuple(f"{finger}{k}" for finger in ("index", "middle", "pinky", "ring", "thumb") for k in (1, 2, 3))
FINGERS = tuple(f"{side}_{joint}" for side in ("left", "right") for joint in HAND)


def indices(*parts: str) -> np.ndarray:
    """The joints of these parts, on both sides: `indices("knee")` is `[4, 5]`."""
    return np.array([j for j, name in enumerate(NAMES) if name.split("_")[-1] in parts])


def per_joint(default: float, **parts: float) -> np.ndarray:
    """One number for each joint, given by part: `per_joint(0, knee=1)`."""
    return np.array([parts.get(name.split("_")[-1], default) for name in NAMES], np.float32)


def is_human(skeleton: Skeleton) -> bool:
    """Whether the skeleton has the preset's joints, whatever its proportions."""
    return skeleton.names == NAMES and skeleton.parents == PARENTS


def check_human(skeleton: Skeleton, evidence: str) -> None:
    """Raise `InputError` unless a prior with this skeleton can be fitted to that evidence."""
    if not is_human(skeleton):
        raise InputError(f"{evidence} need a prior of the human skeleton; use the shipped one")


MIRROR = np.array(
    [NAMES.index(n.replace("left", "right") if "left" in n else n.replace("right", "left")) for n in NAMES]
)
LEGS = indices("knee", "ankle", "foot")
TOES = indices("foot")
