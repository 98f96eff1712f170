"""The nodes of a glTF or FBX scene as an `Animation`, and back.

Nodes have scales, and frames that follow the bones. An `Animation` has neither: the scales are multiplied into its
offsets, and its frames are turned so that zero rotations give the rest pose, as in most BVH files.
"""

import dataclasses
from collections.abc import Container, Mapping, Set
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import axes
from nrmf_jax.body import quaternions as quat
from nrmf_jax.errors import InputError
from nrmf_jax.rigs import recognition, rest_pose
from nrmf_jax.rigs.rig import Animation, Stated, Tracks, lineage

_ROUNDING = 1e-5  # what float32 may lose: radians, or a share of a length
_SYMMETRIC, _LOPSIDED = 0.05, 0.25  # legs by which the sides differ: in a sure rest pose, and at most
_SAME_BONE = 0.99  # the cosine between a bone in the bind pose and in the nodes
_STANDS = 0.9  # the cosine between a body and its up axis


class Transform(NamedTuple):
    """Relative to the parent, with a row for each node or for each frame. A single row holds for all frames."""

    translation: Float[np.ndarray, "rows 3"]
    rotation: Float[np.ndarray, "rows 4"]
    scale: Float[np.ndarray, "rows 3"]


class SceneClip(NamedTuple):
    """An animation's name, its place in the file, and the nodes that it moves."""

    name: str
    number: int
    nodes: Set[int]


@dataclasses.dataclass(frozen=True)
class Scene:
    """A file's nodes, in its own order.

    Attributes:
      names: One per node.
      parents: Each node's parent, or -1.
      default: Where the nodes are when no clip moves them.
      skeletons: Sets of nodes that are bones of one figure.
      props: The nodes that hold a mesh, camera or light.
      bind: The world matrices in which bones were bound to a mesh.
      zero: The nodes' rotations when their animated angles are zero, if the format has such a pose.
      clips: Those that move a node.
      stated: With nodes for its `parts`.
    """

    names: tuple[str, ...]
    parents: tuple[int, ...]
    default: Transform
    skeletons: tuple[Set[int], ...]
    props: Set[int]
    bind: Mapping[int, Float[np.ndarray, "4 4"]]
    zero: Float[np.ndarray, "nodes 4"] | None
    clips: tuple[SceneClip, ...]
    stated: Stated

    def default_of(self, node: int) -> Transform:
        """One node's default, as a single row."""
        return Transform(*(part[[node]] for part in self.default))


class _Link(NamedTuple):
    """How one joint stands for one node."""

    node: int
    above: quat.Quaternions  # the parent's world rotation at rest
    own: quat.Quaternions  # its own
    mirror: Float[np.ndarray, "3"]  # the product of its ancestors' signs of scale
    stretch: Float[np.ndarray, "rows 3 3"]  # from its translation to its offset in the parent's unscaled frame
    origin: Float[np.ndarray, "3"]  # for the root, where the ancestors that were left out put it


@dataclasses.dataclass(frozen=True)
class SceneRig:
    """One figure of a scene in one clip, and what the file states of it."""

    animation: Animation
    stated: Stated
    links: tuple[_Link, ...]

    def changes(self, rig: Animation, always: Container[int] = ()) -> tuple[Tracks, Tracks]:
        """By node, the translations and rotations in which `rig` differs from `animation`, or that `always` names."""
        translations: Tracks = {}
        rotations: Tracks = {}
        for joint, link in enumerate(self.links):
            turned = quat.angle(
                quat.multiply(quat.inverse(self.animation.rotations[:, joint]), rig.rotations[:, joint])
            )
            if joint in always or not (turned < _ROUNDING).all():
                local = quat.multiply(quat.multiply(quat.inverse(link.above), rig.rotations[:, joint]), link.own)
                rotations[link.node] = _mirrored(local, link.mirror)
            before = self.animation.positions.get(joint, self.animation.offsets[joint])
            if joint in rig.positions and _differ(rig.positions[joint], before):
                offset = quat.rotate(quat.inverse(link.above), rig.positions[joint] - link.origin)
                translations[link.node] = (np.linalg.pinv(link.stretch) @ offset[..., None])[..., 0]
        return translations, rotations


def figures(scene: Scene, moved: Set[int]) -> list[list[int]]:
    """The nodes of each figure, parents first. The figure of which most nodes are `moved` comes first."""
    lines = [lineage(scene.parents, node) for node in range(len(scene.parents))]
    bones = set().union(*scene.skeletons)
    shared = [set.intersection(*(set(lines[node]) for node in skeleton)) for skeleton in scene.skeletons if skeleton]
    tops = {max(nodes, key=lambda node: len(lines[node])) for nodes in shared if nodes}
    tops = {top for top in tops if tops.isdisjoint(lines[top][:-1])}
    if len(tops) < 2:  # A lone figure may have moving parts beside its bones.
        tops = {line[0] for line in lines if not tops or line[-1] in tops}
    members: dict[int, set[int]] = {top: set() for top in sorted(tops)}
    for node, line in enumerate(lines):
        is_end = node not in scene.props and not bones.isdisjoint(line)
        if not bones or node in bones or node in moved or is_end:
            for top in tops.intersection(line):
                members[top].update(line)
    ranked = sorted(members.values(), key=lambda nodes: (-len(nodes & moved), -len(nodes)))
    return [sorted(nodes, key=lines.__getitem__) for nodes in ranked]


def to_rig(
    scene: Scene,
    nodes: list[int],
    tracks: Mapping[int, Transform],
    frames: int,
    fps: float,
    mapping: Mapping[str, str] | None,
) -> SceneRig:
    """The figure of these `nodes`, moved by `tracks`. `mapping` helps to recognise it, and so to find its rest pose."""
    rig, mirrors, stretches = _without_scale(scene, nodes, tracks, frames, fps)
    skipped = _static_ancestors(scene, nodes, rig)
    parts = {part: nodes.index(node) for part, node in scene.stated.parts.items() if node in nodes}
    default = _without_scale(scene, nodes, {}, 1, fps)[0]
    poses = [default.rotations[0]]
    if scene.zero is not None:
        poses.append(_mirrored(scene.zero[nodes], mirrors))
    rests = [_world_rotations(default, pose) for pose in poses]
    if (bound := _bind_pose(scene, nodes, default)) is not None:
        rests.insert(0, bound)
    rest, up = _choose_rest(rig, rests, mapping, dataclasses.replace(scene.stated, parts=parts))
    rest[:skipped] = _world_rotations(rig, rig.rotations[0])[:skipped]

    rig = _rebased(rig, rest)
    origin = sum((rig.positions.get(joint, rig.offsets[[joint]])[0] for joint in range(skipped)), np.zeros(3))
    links = tuple(
        _Link(
            node=nodes[joint],
            above=rest[rig.parents[joint]] if joint else quat.IDENTITY,
            own=rest[joint],
            mirror=mirrors[joint],
            stretch=stretches[joint],
            origin=origin * (joint == skipped),
        )
        for joint in range(skipped, len(nodes))
    )
    stated = Stated(scene.stated.unit, up, {part: joint - skipped for part, joint in parts.items()})
    return SceneRig(_from_joint(rig, skipped, origin), stated, links)


def from_matrix(matrix: Float[np.ndarray, "4 4"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The translation, rotation and scale of a matrix that acts on column vectors."""
    columns = matrix[:3, :3].T
    scale = np.linalg.norm(columns, axis=-1) * [-1 if np.linalg.det(columns) < 0 else 1, 1, 1]
    return matrix[:3, 3], quat.from_axes(columns[0] * np.sign(scale[0]), columns[1]), scale


def _differ(a: np.ndarray, b: np.ndarray) -> bool:
    return not np.abs(a - b).max() <= _ROUNDING * np.abs(b).max()


def _mirrored(rotations: quat.Quaternions, signs: Float[np.ndarray, "... 3"]) -> quat.Quaternions:
    """The same rotations as seen with the axes of negative sign reversed."""
    return np.concatenate([rotations[..., :1], rotations[..., 1:] * signs * signs.prod(-1, keepdims=True)], -1)


def _without_scale(
    scene: Scene, nodes: list[int], tracks: Mapping[int, Transform], frames: int, fps: float
) -> tuple[Animation, Float[np.ndarray, "joints 3"], list[np.ndarray]]:
    """A rig whose joints are exactly where the nodes are; and each joint's `mirror` and `stretch`."""
    joints = {node: joint for joint, node in enumerate(nodes)}
    parents = tuple(joints.get(scene.parents[node], -1) for node in nodes)
    rotations = np.empty((frames, len(nodes), 4))
    offsets = np.empty((len(nodes), 3))
    mirrors = np.empty((len(nodes), 3))
    positions: Tracks = {}
    stretches = []
    # For each joint, the scale that its children inherit, along its own axes; and the signs of that scale.
    inherited = {-1: (np.eye(3)[None], np.ones(3))}
    for joint, node in enumerate(nodes):
        translation, rotation, scale = tracks.get(node) or scene.default_of(node)
        size, mirrors[joint] = inherited[parents[joint]]
        rotations[:, joint] = _mirrored(quat.unit(rotation), mirrors[joint])
        stretches.append(size * mirrors[joint])
        path = (stretches[joint] @ translation[..., None])[..., 0]
        offsets[joint] = stretches[joint][0] @ scene.default.translation[node]
        if _differ(path, offsets[joint]):
            positions[joint] = np.broadcast_to(path, (frames, 3)).copy()
        if _differ(size, size[:, :1, :1] * np.eye(3)):
            turn = np.stack([quat.rotate(rotations[:, joint], axis) for axis in np.eye(3)], -1)
            size = turn.mT @ size @ turn
        scale = scale if _differ(scale, scale[:1]) else scale[:1]
        inherited[joint] = (size * np.abs(scale)[:, None], mirrors[joint] * np.where(scale[0] < 0, -1, 1))
    names = _distinct([scene.names[node] or f"node{node}" for node in nodes])
    return Animation(names, parents, offsets, {}, rotations, positions, fps), mirrors, stretches


def _distinct(names: list[str]) -> tuple[str, ...]:
    return tuple(f"{name}_{joint}" if name in names[:joint] else name for joint, name in enumerate(names))


def _static_ancestors(scene: Scene, nodes: list[int], rig: Animation) -> int:
    """How many of the first nodes only hold the figure in place, as an armature object does."""
    bones = set().union(*scene.skeletons)
    for joint, node in enumerate(nodes):
        moves = joint in rig.positions or _differ(rig.rotations[:, joint], rig.rotations[0, joint])
        if moves or node in bones or rig.parents.count(joint) != 1:
            return joint
    return 0


def _world_rotations(rig: Animation, pose: Float[np.ndarray, "joints 4"]) -> Float[np.ndarray, "joints 4"]:
    _, turns = rig.posed(pose).world(range(len(pose)))
    return np.concatenate([turns[joint] for joint in range(len(pose))])


def _bind_pose(scene: Scene, nodes: list[int], default: Animation) -> Float[np.ndarray, "joints 4"] | None:
    """The world rotations in which the mesh was bound, unless they are of other bones than the nodes'."""
    bound = {joint: from_matrix(scene.bind[node]) for joint, node in enumerate(nodes) if node in scene.bind}
    rest = np.empty((len(nodes), 4))
    cosines = []
    for joint, parent in enumerate(default.parents):
        above = rest[parent] if joint else quat.IDENTITY
        rest[joint] = bound[joint][1] if joint in bound else quat.multiply(above, default.rotations[0, joint])
        if joint in bound and parent in bound:
            bone = quat.rotate(above, default.offsets[joint])
            cosines.append(quat.unit(bone) @ quat.unit(bound[joint][0] - bound[parent][0]))
    return rest if cosines and np.percentile(cosines, 25) > _SAME_BONE else None


def _rebased(rig: Animation, rest: Float[np.ndarray, "joints 4"]) -> Animation:
    """The same take, with each joint's frame turned so that these world rotations become zero."""
    above = np.vstack([rest, quat.IDENTITY])[list(rig.parents)]
    return dataclasses.replace(
        rig,
        offsets=quat.rotate(above, rig.offsets),
        rotations=quat.multiply(quat.multiply(above, rig.rotations), quat.inverse(rest)),
        positions={joint: quat.rotate(above[joint], path) for joint, path in rig.positions.items()},
    )


def _choose_rest(
    rig: Animation, rests: list[np.ndarray], mapping: Mapping[str, str] | None, stated: Stated
) -> tuple[Float[np.ndarray, "joints 4"], str | None]:
    """The first pose in which a humanoid stands evenly; and the stated up axis, if it stands along that in any.

    A file may hold any frame of a clip as its default. Without such a pose, the joints keep their own frames.
    """
    try:
        parts = recognition.identify(rig, mapping, stated)
    except InputError:
        return rests[0].copy(), stated.up
    first = rig.every(len(rig.rotations))
    candidates = [_rebased(first, rest) for rest in rests]
    bodies = quat.unit(np.array([rest_pose.body_axis(each, parts) for each in candidates]))
    upright = (bodies @ axes.UP_AXES[stated.up or "y"] > _STANDS).any()
    uneven = [max(rest_pose.asymmetry(each, parts), _SYMMETRIC) for each in candidates]
    rest = rests[np.argmin(uneven)].copy() if min(uneven) < _LOPSIDED else np.tile(quat.IDENTITY, (len(rig.names), 1))
    return rest, stated.up if upright else None


def _from_joint(rig: Animation, first: int, origin: Float[np.ndarray, "3"]) -> Animation:
    """The rig without the unrotated joints before `first`, which becomes a root that translates."""
    positions = {joint - first: path for joint, path in rig.positions.items() if joint >= first}
    offsets = rig.offsets[first:].copy()
    positions[0] = origin + positions.get(0, np.tile(offsets[0], (len(rig.rotations), 1)))
    offsets[0] += origin
    parents = (-1, *(parent - first for parent in rig.parents[first + 1 :]))
    return Animation(rig.names[first:], parents, offsets, {}, rig.rotations[:, first:], positions, rig.fps)
