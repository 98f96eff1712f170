"""Playing a human motion on any humanoid rig."""

import dataclasses
import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import axes, human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.rigs import footing, recognition, rest_pose, retarget
from nrmf_jax.rigs.recognition import SIDES, SPINE
from nrmf_jax.rigs.retarget import Binding, world_turns
from nrmf_jax.rigs.rig import Animation, Stated, Tracks, joint_positions, lineage

_TOE_HEIGHTS = (-0.02, 0.3)  # legs above zero, within which a rig is taken to stand on a floor there
_LIMBS = (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle"))


@dataclasses.dataclass(frozen=True)
class Character:
    """A rig that can play any human motion.

    Attributes:
      rig: One frame of it, which gives the joints that no human joint drives.
      binding: How it stands for a human.
      toe_height: Of its toe joints above the floor, in leg lengths.
    """

    rig: Animation
    binding: Binding
    toe_height: float


def from_rig(rig: Animation, stated: Stated, mapping: Mapping[str, str] | None = None) -> Character:
    """The character of a rig. A single frame is a file's default pose, and more are evidence of how it stands."""
    rig = rig.filled()
    parts = recognition.identify(rig, mapping, stated)
    stands = rest_pose.detect_rest(rig, parts) == "zero"
    zero = np.tile(quat.IDENTITY, (len(rig.names), 1))
    rest = rig.posed(zero if stands else np.array([quat.mean(track) for track in rig.rotations.swapaxes(0, 1)]))
    if stands and len(rig.rotations) == 1:
        own_up = max(axes.UP_AXES, key=lambda name: rest_pose.body_axis(rig, parts) @ axes.UP_AXES[name])
        binding = retarget.bind(rest, up=own_up, rest="zero", mapping=mapping, stated=stated)
        binding = dataclasses.replace(binding, up=stated.up or own_up)
    else:
        binding = retarget.bind(rig, mapping=mapping, stated=stated)

    toes = joint_positions(retarget.retarget(rig, binding))[:, human.TOES, 1]
    height = float(np.percentile(toes.min(1), 15)) / footing.leg_length(binding.skeleton)
    return Character(rest, binding, height if _TOE_HEIGHTS[0] < height < _TOE_HEIGHTS[1] else footing.TOE_HEIGHT)


def play(character: Character, motion: Motion, fingers: Float[np.ndarray, "frames 30 3"] | None = None) -> Animation:
    """The character in a human motion, whose gaps are interpolated. Without `fingers`, its own stay at rest."""
    binding = character.binding
    given = Animation.from_motion(motion).filled()
    motion = Motion(motion.skeleton, given.rotations, given.positions[0], motion.fps)
    motion = footing.fit_to(motion, binding.skeleton, character.toe_height)
    rest = character.rig
    reference = binding.t_pose | (binding.fingers.flat if fingers is not None else {})

    human_turns = world_turns(motion.rotations)
    turns = _body_turns(binding, human_turns) | _twists(rest, binding, human_turns)
    if fingers is not None:
        turns |= _finger_turns(binding, human_turns, fingers)
    hub = max(set.intersection(*(set(lineage(rest.parents, span.joints[0])) for span in binding.spans.values())))
    turns[hub] = human_turns[0]

    back = quat.inverse(binding.upright)
    rotations = np.tile(rest.rotations, (motion.frames, 1, 1))
    world = {-1: quat.IDENTITY}
    at_rest = {-1: quat.IDENTITY}  # each joint's world rotation in the T-pose
    for joint, parent in enumerate(rest.parents):
        at_rest[joint] = reference.get(joint, quat.multiply(at_rest[parent], rest.rotations[0, joint]))
        if joint in reference and parent in turns:
            turns.setdefault(joint, turns[parent])
        if joint in turns:
            wanted = quat.multiply(back, quat.multiply(turns[joint], at_rest[joint]))
            rotations[:, joint] = quat.multiply(quat.inverse(world[parent]), wanted)
        world[joint] = quat.multiply(world[parent], rotations[:, joint])

    positions = {joint: np.tile(path, (motion.frames, 1)) for joint, path in rest.positions.items()}
    rig = dataclasses.replace(rest, rotations=rotations, positions=positions, fps=motion.fps)
    pelvis = binding.spans[0].joints[0]
    goal = quat.rotate(back, motion.translation - quat.rotate(human_turns[0], binding.pelvis)) / binding.scale
    shift = quat.rotate(quat.inverse(world[rest.parents[hub]]), goal - rig.world([pelvis])[0][pelvis])
    return dataclasses.replace(rig, positions=positions | {hub: positions.get(hub, rest.offsets[hub]) + shift})


def _body_turns(binding: Binding, human_turns: Tracks) -> Tracks:
    """Each body joint's world turn from the T-pose. Extra spine and neck joints share their neighbours' bend."""
    turns = {}
    for index, span in binding.spans.items():
        own = human_turns[index]
        turns[span.joints[0]] = own
        if human.NAMES[index] in (*SPINE, "neck") and len(span.joints) > 1:
            middles = np.cumsum(span.weights) - np.array(span.weights) / 2 - 0.5
            for joint, middle in zip(span.joints, middles, strict=True):
                neighbour = human.PARENTS[index] if middle < 0 else human.PARENTS.index(index)
                turns[joint] = quat.retract(own, abs(middle) * quat.relative(own, human_turns[neighbour]))
    # A rig with no spine turns as the pelvis does, since its legs hang from the same joint.
    return turns | {binding.spans[0].joints[0]: human_turns[0]}


def _twists(rig: Animation, binding: Binding, human_turns: Tracks) -> Tracks:
    """The turns of twist joints, which spread a shoulder's, hip's, wrist's or ankle's twist along a bone."""
    turns = {}
    points, _ = rig.world(range(len(rig.names)))
    for side in SIDES:
        for names in _LIMBS:
            upper, lower, end = (human.NAMES.index(f"{side}_{name}") for name in names)
            for bone, onward, twisted in ((upper, lower, upper), (lower, end, end)):
                span = binding.spans[bone]
                top = span.joints[0]
                axis = quat.unit(np.asarray(binding.skeleton.offsets[onward], float))
                local = quat.multiply(quat.inverse(human_turns[human.PARENTS[twisted]]), human_turns[twisted])
                angle = 2 * np.arctan2(local[:, 1:] @ axis * np.copysign(1, local[:, 0]), np.abs(local[:, 0]))
                whole = points[binding.spans[onward].joints[0]][0] - points[top][0]
                beside = [
                    j for j, parent in enumerate(rig.parents) if parent in span.joints and _is_twist(rig, binding, j)
                ]
                for joint in (*(span.joints if len(span.joints) > 1 else ()), *beside):
                    along = np.clip((points[joint][0] - points[top][0]) @ whole / (whole @ whole), 0, 1)
                    share = along - 1 if twisted == bone else along
                    turns[joint] = quat.retract(human_turns[bone], np.outer(share * angle, axis))
    return turns


def _is_twist(rig: Animation, binding: Binding, joint: int) -> bool:
    return joint not in binding.t_pose and bool(re.search("(?i)twist|roll", rig.names[joint]))


def _finger_turns(binding: Binding, human_turns: Tracks, poses: Float[np.ndarray, "frames 30 3"]) -> Tracks:
    chain: Tracks = {}
    for index in range(len(human.FINGERS)):
        above = chain[index - 1] if index % 3 else human_turns[human.indices("wrist")[index // len(human.HAND)]]
        chain[index] = quat.retract(above, np.nan_to_num(poses[:, index]))
    return {joint: chain[index] for index, joint in binding.fingers.joints.items()}
