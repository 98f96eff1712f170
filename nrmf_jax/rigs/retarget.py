"""From any humanoid rig to the 22 human joints, keeping the rig's proportions."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax.arrays import single_if_near
from nrmf_jax.body import axes, human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_poses
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.rigs import fingers, recognition, rest_pose
from nrmf_jax.rigs.fingers import Fingers
from nrmf_jax.rigs.recognition import SIDES, SPINE
from nrmf_jax.rigs.rig import Animation, Stated, Tracks, lineage

_EVIDENCE_FRAMES = 4000
_LEGS = (0.3, 1.3)  # metres of thigh and shin, within which a file's stated unit is believed
_REST_WORDS = {"zero": "zero pose", "first": "first frame", "motion": "from the motion", "smpl": "SMPL's"}


@dataclasses.dataclass(frozen=True)
class Span:
    """The rig joints that turn as one human joint.

    Attributes:
      joints: A chain, from the top.
      weights: Each joint's share of the rotation.
      end: For a chain of several, the joint at which the human bone is aimed.
      bone: The direction of that bone in the T-pose.
    """

    joints: tuple[int, ...]
    weights: tuple[float, ...] = (1.0,)
    end: int | None = None
    bone: Float[np.ndarray, "3"] | None = None

    def rotation(self, points: Tracks, turns: Tracks, t_pose: Tracks) -> Float[np.ndarray, "frames 4"]:
        """The turn away from the T-pose, in the rig's world."""
        first, *others = (quat.multiply(turns[joint], quat.inverse(t_pose[joint])) for joint in self.joints)
        if others:
            shares = [w * quat.relative(first, turn) for w, turn in zip(self.weights[1:], others, strict=True)]
            first = quat.retract(first, np.sum(shares, 0))
        if self.end is None or self.bone is None:
            return first
        aim = quat.between(quat.rotate(first, self.bone), points[self.end] - points[self.joints[0]])
        return quat.multiply(aim, first)


@dataclasses.dataclass(frozen=True)
class Binding:
    """How one rig stands for a human.

    Attributes:
      skeleton: The human joints with the rig's proportions.
      spans: By human joint, for those that the rig has.
      t_pose: The world rotations of the rig's joints in the T-pose.
      fingers: Those that the rig has.
      pelvis: The human pelvis as seen from the rig's, in metres.
      scale: Metres per unit of the rig.
      up: The up axis of the rig's world.
      description: What was detected, in one line.
    """

    skeleton: Skeleton
    spans: dict[int, Span]
    t_pose: Tracks
    fingers: Fingers
    pelvis: Float[np.ndarray, "3"]
    scale: float
    up: str
    description: str

    @property
    def upright(self) -> quat.Quaternions:
        """Turns the rig's world to Y up."""
        return axes.to_y_up(self.up)


def bind(
    rig: Animation,
    *,
    units: str | float | None = None,
    up: str | None = None,
    rest: str | None = None,
    mapping: Mapping[str, str] | None = None,
    stated: Stated | None = None,
) -> Binding:
    """Recognise a humanoid rig, and detect whichever of its units, up axis and rest pose are not given."""
    if rest not in (None, *rest_pose.RESTS):
        raise InputError(f"unknown rest pose {rest!r}; give `rest` as one of {', '.join(rest_pose.RESTS)}")
    stated = stated or Stated()
    rig = rig.filled().every(-(-len(rig.rotations) // _EVIDENCE_FRAMES))
    parts = recognition.identify(rig, mapping, stated)
    points, turns = rig.world(parts.values())
    at = {name: points[joint] for name, joint in parts.items()}
    leg = _leg_length(at, trusted=bool(mapping or stated.parts))
    if units is None and stated.unit and _LEGS[0] < leg * stated.unit < _LEGS[1]:
        units = stated.unit
    scale = axes.detect_units(leg) if units is None else axes.metres_per_unit(units)
    up = up or stated.up
    up, doubt = (up, "") if up else _detect_up(rig, parts, at, leg)
    upright, family = axes.to_y_up(up), recognition.family(rig.names)
    if rest is None:
        rest = rest_pose.detect_rest(rig, parts)
        rest = "smpl" if (family, rest) == ("SMPL", "zero") and _arms_out(rig, parts) else rest

    t_pose = rest_pose.t_pose(rig, parts, rest, upright)
    finger_joints = fingers.find(rig, parts, stated.parts)
    if rest != "smpl":
        t_pose = fingers.level_palms(rig, finger_joints, parts, t_pose, rest)
    # A scene's joints slide where an ancestor's scale is uneven, and then only their positions show the bones.
    sliding = set(rig.positions) if stated.unit else set()
    spans = {human.NAMES.index(name): _span(name, parts, rig.parents, points, turns, t_pose, sliding) for name in parts}
    world = _world_rotations(spans, points, turns, t_pose)
    offsets, pelvis = _proportions(rig, parts, at, world, t_pose, leg)
    description = (
        f"{family} rig of {len(rig.names)} joints, units {axes.describe_units(scale)}, {up.upper()} up, "
        f"rest pose {_REST_WORDS[rest]}"
    ) + (doubt and f"; {doubt}")
    skeleton = human.SKELETON.with_offsets((offsets * scale).astype(np.float32))
    hands = fingers.bind(rig, finger_joints, t_pose, skeleton, rest=rest, scale=scale)
    return Binding(skeleton, spans, t_pose, hands, pelvis * scale, scale, up, description)


def retarget(rig: Animation, binding: Binding) -> Motion:
    """The take as a human motion in metres with Y up. What depends on a missing value is NaN."""
    points, turns = rig.filled().world(binding.t_pose)
    world = _world_rotations(binding.spans, points, turns, binding.t_pose)
    root, top = quat.multiply(binding.upright, world[0]), binding.spans[0].joints[0]
    local = [quat.multiply(quat.inverse(world[p]), world[j]) for j, p in enumerate(human.PARENTS) if j]
    rotations = quat.continuous(np.stack([root, *local], 1, dtype=np.float32))
    rotations *= np.where(rotations[:1, :, :1] < 0, -1, 1)
    rotations[_missing(rig, binding)] = np.nan
    translation = quat.rotate(binding.upright, points[top]) * binding.scale + quat.rotate(root, binding.pelvis)
    for joint in set(lineage(rig.parents, top)) & set(rig.positions):
        translation[np.isnan(rig.positions[joint]).any(-1)] = np.nan
    return Motion(binding.skeleton, rotations, single_if_near(translation), rig.fps)


def world_turns(rotations: Float[Array | np.ndarray, "frames 22 4"]) -> Tracks:
    """The world rotation of each human joint."""
    _, turns = world_poses(np.zeros((len(human.NAMES), 3)), rotations, np.zeros(3), parents=human.PARENTS)
    return dict(enumerate(turns.swapaxes(0, 1)))


def with_proportions(motion: Motion, skeleton: Skeleton) -> Motion:
    """Play a human motion on another human skeleton.

    The root's path is scaled by leg length, and its height shifted so that the feet stand on the same floor at 0.
    """

    def measure(body: Skeleton) -> tuple[float, float]:
        offsets = np.asarray(body.offsets)
        leg = np.linalg.norm(offsets[human.indices("knee", "ankle")], axis=-1).sum()
        return float(leg), float(-offsets[human.indices("hip", "knee", "ankle", "foot"), 1].sum() / 2)

    (old_leg, old_height), (leg, height) = measure(motion.skeleton), measure(skeleton)
    lift = np.array([0, height - old_height * leg / old_leg, 0], np.float32)
    return Motion(skeleton, motion.rotations, np.asarray(motion.translation) * (leg / old_leg) + lift, motion.fps)


def _detect_up(rig: Animation, parts: dict[str, int], at: dict[str, np.ndarray], leg: float) -> tuple[str, str]:
    body = at["head"] - (at["left_ankle"] + at["right_ankle"]) / 2
    return axes.detect_rig_up(np.stack(list(at.values()), 1), body, leg, rest_pose.body_axis(rig, parts))


def _leg_length(at: dict[str, np.ndarray], *, trusted: bool) -> float:
    def length(a: str, b: str) -> float:
        return float(np.mean([np.median(np.linalg.norm(at[f"{s}_{a}"] - at[f"{s}_{b}"], axis=-1)) for s in SIDES]))

    thigh, shin = length("hip", "knee"), length("knee", "ankle")
    shortest = min(thigh, shin, length("shoulder", "elbow"), length("elbow", "wrist"))
    if shortest <= 0.02 * (thigh + shin) or not (trusted or 0.55 < thigh / shin < 1.8):
        raise InputError("its limbs do not have a human's proportions; if it is one, name its joints with `mapping`")
    return thigh + shin


def _arms_out(rig: Animation, parts: dict[str, int]) -> bool:
    arm = rig.offsets[parts["left_elbow"]] + rig.offsets[parts["left_wrist"]]
    return bool(abs(quat.unit(arm) @ quat.unit(rig.offsets[parts["left_hip"]] - rig.offsets[parts["right_hip"]])) > 0.9)


def _span(
    name: str,
    parts: dict[str, int],
    parents: tuple[int, ...],
    points: Tracks,
    turns: Tracks,
    t_pose: Tracks,
    sliding: set[int],
) -> Span:
    joint = human.NAMES.index(name)
    below = [j for j in range(joint + 1, len(human.NAMES)) if joint in lineage(human.PARENTS, j)]
    ends = [parts[human.NAMES[j]] for j in below if human.NAMES[j] in parts]
    if human.PARENTS.count(joint) != 1 or not ends:
        return Span((parts[name],))
    chain = lineage(parents, ends[0])
    chain = chain[chain.index(parts[name]) :]
    lengths = np.median(np.linalg.norm(np.diff([points[j] for j in chain], axis=0), axis=-1), 1)
    if (len(chain) == 2 and chain[1] not in sliding) or not lengths.any():
        return Span((parts[name],))
    # A limb's twist joints leave their twist to the next human joint; spines and necks are averaged.
    weights = lengths / lengths.sum() if name in (*SPINE, "neck") else np.eye(len(lengths))[0]
    span = Span(tuple(chain[:-1]), tuple(weights))
    bone = quat.rotate(quat.inverse(span.rotation(points, turns, t_pose)), points[chain[-1]] - points[chain[0]])
    return dataclasses.replace(span, end=chain[-1], bone=np.median(bone, 0))


def _splits(spans: Mapping[int, object]) -> dict[int, tuple[int, int, float]]:
    """For each human joint that the rig lacks: the two whose world rotations it lies between, and how far along."""
    pelvis, spine1, spine2, spine3, neck, head = map(human.NAMES.index, ("pelvis", *SPINE, "neck", "head"))
    splits = {joint: (parent, parent, 0.0) for joint, parent in enumerate(human.PARENTS)}
    splits[spine1] = (pelvis, spine2, 1 / 2) if spine2 in spans else (pelvis, spine3, 1 / 3)
    splits[spine2], splits[neck] = (spine1, spine3, 1 / 2), (spine3, head, 1 / 2)
    return {joint: split for joint, split in splits.items() if joint not in spans}


def _world_rotations(spans: dict[int, Span], points: Tracks, turns: Tracks, t_pose: Tracks) -> Tracks:
    world = {joint: span.rotation(points, turns, t_pose) for joint, span in spans.items()}
    for joint, (a, b, share) in _splits(spans).items():
        world[joint] = quat.retract(world[a], share * quat.relative(world[a], world[b]))
    return world


def _proportions(
    rig: Animation, parts: dict[str, int], at: dict[str, np.ndarray], world: Tracks, t_pose: Tracks, leg: float
) -> tuple[Float[np.ndarray, "22 3"], Float[np.ndarray, "3"]]:
    """The human offsets, and the human pelvis as seen from the rig's, in the rig's units."""
    index, at = human.NAMES.index, dict(at)
    usual = np.asarray(human.SKELETON.offsets, float)
    usual *= leg / np.linalg.norm(usual[[index("left_knee"), index("left_ankle")]], axis=-1).sum()
    # Joints that share one of the rig's are spread evenly about it, which keeps the pivot where it was.
    shift, step = np.zeros_like(usual), np.array([0, 0.035 * leg, 0])
    for chain in (SPINE, ("neck", "head")):
        shared: list[int] = []
        for name in chain:
            shared.append(index(name))
            if name in parts:
                at |= {human.NAMES[joint]: at[name] for joint in shared}
                shift[shared] = np.outer(2 * np.arange(len(shared)) - len(shared) + 1, step)
                shared = []
    for side in SIDES:
        ankle = parts[f"{side}_ankle"]
        at.setdefault(f"{side}_collar", (at["spine3"] + at[f"{side}_shoulder"]) / 2)
        if f"{side}_foot" not in parts:
            at[f"{side}_foot"], foot = at[f"{side}_ankle"], index(f"{side}_foot")
            tip = quat.rotate(t_pose[ankle], rest_pose.foot_bone(rig, ankle, None))
            shift[foot] = np.minimum(tip, [np.inf, 0, 0.18 * leg]) if tip[2] > 0.08 * leg else usual[foot]

    offsets = np.zeros_like(usual)
    for joint, parent in list(enumerate(human.PARENTS))[1:]:
        bone = quat.rotate(quat.inverse(world[parent]), at[human.NAMES[joint]] - at[human.NAMES[parent]])
        offsets[joint] = np.median(bone, 0) + shift[joint] - shift[parent]

    # Where the spine starts at the root, the pelvis moves down: it is no pivot, so nothing else changes.
    parents = np.array(human.PARENTS)
    pelvis = -2 * step if np.linalg.norm(offsets[index("spine1")]) < step[1] else np.zeros(3)
    offsets[parents == 0] -= pelvis
    for joint in range(1, len(offsets)):
        if np.linalg.norm(offsets[joint]) < 0.01 * leg:
            nudge = quat.unit(usual[joint]) * 0.025 * leg
            offsets[joint] += nudge
            offsets[parents == joint] -= nudge
    return offsets, pelvis


def _missing(rig: Animation, binding: Binding) -> Bool[np.ndarray, "frames 22"]:
    """A human joint is missing when a rig joint between it and its parent is."""
    lost, splits = np.isnan(rig.rotations).any(-1), _splits(binding.spans)

    def line(joint: int, side: int) -> set[int]:
        if joint in splits:
            return line(splits[joint][:2][side], side)
        return set(lineage(rig.parents, binding.spans[joint].joints[-1])) if joint >= 0 else set()

    return np.stack([lost[:, list(line(j, 1) ^ line(p, 0))].any(1) for j, p in enumerate(human.PARENTS)], 1)
