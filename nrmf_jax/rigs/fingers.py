"""Fingers between any rig and SMPL-H's 30 joints, whose rotations are zero when the hand is flat, palm down.

The prior knows nothing of fingers. They go from input to output unchanged, relative to the wrist.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.rigs.rig import Animation, Tracks, descendants

X, Y, Z = np.eye(3)
# The words for each finger, in SMPL-H's order. Biped numbers them from the thumb.
_WORDS = ("index", "mid", "pinky|little", "ring", "thumb")
_BIPED = (r"finger1\d?$", r"finger2\d?$", r"finger4\d?$", r"finger3\d?$", r"finger0\d?$")
_INDEX, _MIDDLE, _PINKY, _RING, _THUMB = range(5)
# An average adult's left hand in centimetres: from the wrist to each finger's first joint, then its three bones.
_LEFT = np.array(
    [
        [(10, -1, 2), (3.2, 0, 0.2), (2.3, 0, 0), (2.3, 0, 0)],
        [(11, -0.5, -0.5), (3.1, 0, -0.4), (2.4, 0, -0.4), (2.4, 0, -0.4)],
        [(8.5, -1.5, -4.5), (1.7, 0, -1), (1.7, 0, -1), (1.7, 0, -1)],
        [(10, -1, -2.5), (2.8, 0, -0.6), (2.3, 0, -0.6), (2.3, 0, -0.6)],
        [(4, -2, 2.5), (1.8, 0, 2.4), (2.1, -0.5, 1.6), (2.1, -0.5, 1.6)],
    ]
)
_HANDS = np.stack([_LEFT, _LEFT * [-1, 1, 1]]) / 100
_BONES = _HANDS[:, :, 1:].reshape(-1, 3)
_WRISTS = human.indices("wrist")
_FOREARM = 0.25  # metres, of that adult
_PALM_TOLERANCE = np.radians(20)  # within which a rest pose's palm counts as flat
_STILL = 1e-5  # of a quaternion's vector part


class Fingers(NamedTuple):
    """How a rig's fingers stand for SMPL-H's.

    Attributes:
      joints: The rig's joint for each index into `human.FINGERS` that it has.
      flat: The world rotations of those joints in the T-pose, with the hands flat.
      offsets: Of all 30 in that pose, in metres.
    """

    joints: dict[int, int]
    flat: Tracks
    offsets: Float[np.ndarray, "30 3"]


def find(rig: Animation, parts: Mapping[str, int], stated: Mapping[str, int]) -> dict[int, int]:
    """The rig's joint for each finger joint: as the file states, by name, or else by its place on the hand."""
    found = {index: stated[name] for index, name in enumerate(human.FINGERS) if name in stated}
    if found:
        return found
    for side, wrist in enumerate((parts["left_wrist"], parts["right_wrist"])):
        chains = _chains(rig, wrist)
        if not chains:
            continue
        points, _ = rig.every(len(rig.rotations)).world(chain[-1] for chain in chains)
        at = {joint: point[0] - points[wrist][0] for joint, point in points.items()}
        for finger, chain in (_by_name(rig, chains) or _by_place(chains, at)).items():
            joints = chain if finger == _THUMB else _from_knuckle(chain, at)
            found |= {15 * side + 3 * finger + k: joint for k, joint in enumerate(joints[:3])}
    return found


def level_palms(
    rig: Animation, joints: Mapping[int, int], parts: Mapping[str, int], t_pose: Tracks, rest: str
) -> Tracks:
    """The T-pose, with any hand whose knuckles show that it is not palm down along its arm turned so."""
    levelled = dict(t_pose)
    for side, wrist in enumerate((parts["left_wrist"], parts["right_wrist"])):
        firsts = (15 * side + 3 * finger for finger in (_INDEX, _MIDDLE, _RING, _PINKY))
        knuckles = [joints[first] for first in firsts if first in joints]
        if len(knuckles) < 3:
            continue
        points, turns = rig.world(knuckles)
        seen = [np.median(quat.rotate(quat.inverse(turns[wrist]), points[k] - points[wrist]), 0) for k in knuckles]
        at = quat.rotate(t_pose[wrist], np.array(seen))
        turn = quat.multiply(quat.from_axes(Z, -X if side else X), quat.inverse(quat.from_axes(at[0] - at[-1], at[1])))
        if rest == "motion" or quat.angle(turn) > _PALM_TOLERANCE:
            levelled[wrist] = quat.multiply(turn, t_pose[wrist])
    return levelled


def bind(
    rig: Animation, joints: dict[int, int], t_pose: Tracks, skeleton: Skeleton, *, rest: str, scale: float
) -> Fingers:
    """Swing each finger's bones from the rest pose into the directions that they have in a flat hand."""
    offsets = usual_offsets(skeleton)
    if not joints:
        return Fingers({}, {}, offsets)
    points, turns = rig.world(joints.values())
    flat = dict(t_pose)
    indices = {joint: index for index, joint in joints.items()}
    for joint in sorted(set(turns) - set(t_pose)):
        flat[joint] = flat.get(rig.parents[joint], quat.IDENTITY)
        if rest not in ("zero", "smpl"):
            flat[joint] = quat.multiply(flat[joint], quat.mean(rig.rotations[:, joint]))
        if joint in indices and rest != "smpl" and (bone := _bone(rig, joint)).any():
            wanted = quat.rotate(quat.inverse(flat[joint]), _BONES[indices[joint]])
            flat[joint] = quat.multiply(flat[joint], quat.between(bone, wanted))

    above = [_above(rig, joint, indices.keys() | t_pose.keys()) for joint in joints.values()]
    seen = quat.rotate(quat.inverse(_of(turns, above)), _of(points, joints.values()) - _of(points, above))
    offsets[list(joints)] = quat.rotate(_of(flat, above), np.median(seen, 0)) * scale
    return Fingers(joints, {joint: flat[joint] for joint in indices}, offsets)


def read(rig: Animation, fingers: Fingers, t_pose: Tracks) -> Float[np.ndarray, "frames 30 3"] | None:
    """SMPL-H's rotation vectors, or None if the rig has no finger that is ever rotated."""
    own = list(fingers.joints.values())
    if not (np.abs(rig.rotations[:, own, 1:]) > _STILL).any():
        return None
    _, turns = rig.filled().world(own)
    flat = t_pose | fingers.flat
    above = [_above(rig, joint, set(flat)) for joint in own]
    parents, children = (quat.multiply(_of(turns, each), quat.inverse(_of(flat, each))) for each in (above, own))
    poses = np.zeros((len(rig.rotations), len(human.FINGERS), 3))
    poses[:, list(fingers.joints)] = quat.relative(parents, children)
    return poses


def usual_offsets(skeleton: Skeleton) -> Float[np.ndarray, "30 3"]:
    """Finger joints for a human who has none, in proportion to the forearm."""
    forearm = np.linalg.norm(np.asarray(skeleton.offsets)[_WRISTS], axis=-1).mean()
    return _HANDS[:, :, :3].reshape(-1, 3) * forearm / _FOREARM


def attached(
    motion: Motion, poses: Float[np.ndarray, "frames 30 3"], offsets: Float[np.ndarray, "30 3"] | None = None
) -> Motion:
    """A human motion with fingers, on SMPL-H's tree of 52 joints."""
    offsets = usual_offsets(motion.skeleton) if offsets is None else offsets
    first = len(human.NAMES)
    parents = [first + index - 1 if index % 3 else int(_WRISTS[index // 15]) for index in range(len(human.FINGERS))]
    all_offsets = np.vstack([motion.skeleton.offsets, offsets], dtype=np.float32)
    skeleton = Skeleton(human.NAMES + human.FINGERS, (*human.PARENTS, *parents), all_offsets)
    return Motion(skeleton, np.hstack([motion.rotations, quat.exp(poses)]), motion.translation, motion.fps)


def on_model(motion: Motion, poses: Float[np.ndarray, "frames 30 3"], model: Skeleton) -> Motion:
    """A human motion with fingers, on the tree of an SMPL-H or SMPL-X model, whose hands are scaled to the body."""
    count = len(human.NAMES)
    limbs = human.indices("knee", "ankle", "elbow", "wrist")
    size, usual = (np.linalg.norm(np.asarray(each.offsets)[limbs], axis=-1).sum() for each in (motion.skeleton, model))
    offsets = np.vstack([motion.skeleton.offsets, model.offsets[count:] * size / usual], dtype=np.float32)
    face = len(model.names) - count - len(human.FINGERS)
    rotations = np.hstack([motion.rotations, quat.exp(np.pad(poses, ((0, 0), (face, 0), (0, 0))))])
    return Motion(model.with_offsets(offsets), rotations, motion.translation, motion.fps)


def _of(tracks: Tracks, joints: Iterable[int]) -> Float[np.ndarray, "... joints n"]:
    return np.stack([tracks[joint] for joint in joints], -2)


def _above(rig: Animation, joint: int, among: set[int]) -> int:
    while (parent := rig.parents[joint]) >= 0:
        joint = parent
        if joint in among:
            break
    return joint


def _bone(rig: Animation, joint: int) -> Float[np.ndarray, "3"]:
    """From a joint to the next, in its own frame. Zero at the end of a finger that has no tip."""
    return rig.offsets[rig.parents.index(joint)] if joint in rig.parents else rig.tips.get(joint, np.zeros(3))


def _chains(rig: Animation, wrist: int) -> list[list[int]]:
    """The unbranched runs of two or more joints in which a hand ends."""
    chains = []
    for leaf in descendants(rig.parents, wrist):
        if leaf in rig.parents:
            continue
        chain = [leaf]
        while (parent := rig.parents[chain[0]]) != wrist and rig.parents.count(parent) == 1:
            chain.insert(0, parent)
        if len(chain) > 1:
            chains.append(chain)
    return chains


def _from_knuckle(chain: list[int], at: Tracks) -> list[int]:
    """Without a metacarpal, which starts near the wrist and spans the palm."""
    return chain[1:] if np.linalg.norm(at[chain[1]] - at[chain[0]]) > np.linalg.norm(at[chain[0]]) else chain


def _by_name(rig: Animation, chains: list[list[int]]) -> dict[int, list[int]]:
    for words in (_WORDS, _BIPED):
        found = {
            finger: chain
            for chain in chains[::-1]
            for finger, word in enumerate(words)
            if re.search(word, rig.names[chain[-2]].rpartition(":")[2].lower())
        }
        if _THUMB in found or _INDEX in found:
            return found
    return {}


def _by_place(chains: list[list[int]], at: Tracks) -> dict[int, list[int]]:
    """The thumb starts nearest to the wrist, and the others follow in order of their distance from it."""
    if len(chains) not in (4, 5):
        return {}
    thumb = min(chains, key=lambda chain: np.linalg.norm(at[_from_knuckle(chain, at)[0]]))
    others = [chain for chain in chains if chain is not thumb]
    others.sort(key=lambda chain: np.linalg.norm(at[_from_knuckle(chain, at)[0]] - at[thumb[-1]]))
    return dict(zip((_THUMB, _INDEX, _MIDDLE, _RING, _PINKY), [thumb, *others], strict=False))
