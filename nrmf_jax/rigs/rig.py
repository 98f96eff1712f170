"""A take on its own rig, as a file holds it: any joints, units and axes."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_poses

Tracks = dict[int, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Animation:
    """A rig and its motion. NaN marks what is missing.

    Attributes:
      names: One per joint.
      parents: Each joint's parent, which comes before it; -1 for a root.
      offsets: Each joint's position in its parent's frame.
      tips: Where the bones of some joints end, in those joints' frames.
      rotations: Parent-relative `wxyz` quaternions.
      positions: For the joints that translate, what stands in for the offset in each frame.
      fps: Frames per second.
    """

    names: tuple[str, ...]
    parents: tuple[int, ...]
    offsets: Float[np.ndarray, "joints 3"]
    tips: Mapping[int, Float[np.ndarray, "3"]]
    rotations: Float[np.ndarray, "frames joints 4"]
    positions: Mapping[int, Float[np.ndarray, "frames 3"]]
    fps: float

    @classmethod
    def from_motion(cls, motion: Motion, *, metres_per_unit: float = 1.0) -> "Animation":
        """A motion as a rig with only its skeleton's joints."""
        offsets = np.array(motion.skeleton.offsets, float) / metres_per_unit
        offsets[0] = 0
        path = np.asarray(motion.translation, float) / metres_per_unit
        rotations = quat.unit(np.asarray(motion.rotations, float))
        return cls(motion.skeleton.names, motion.skeleton.parents, offsets, {}, rotations, {0: path}, motion.fps)

    def filled(self) -> "Animation":
        """With what is missing interpolated."""
        positions = {joint: quat.fill_vectors(path, self.offsets[joint]) for joint, path in self.positions.items()}
        return dataclasses.replace(self, rotations=quat.fill(self.rotations), positions=positions)

    def every(self, step: int) -> "Animation":
        """One frame in `step`."""
        positions = {joint: path[::step] for joint, path in self.positions.items()}
        return dataclasses.replace(self, rotations=self.rotations[::step], positions=positions, fps=self.fps / step)

    def posed(self, rotations: Float[np.ndarray, "joints 4"]) -> "Animation":
        """One frame in the given pose, with each joint at its usual position."""
        positions = {joint: np.median(path, 0, keepdims=True) for joint, path in self.positions.items()}
        return dataclasses.replace(self, rotations=rotations[None], positions=positions)

    def world(self, joints: Iterable[int]) -> tuple[Tracks, Tracks]:
        """World positions (frames, 3) and rotations (frames, 4) of these joints and their ancestors."""
        wanted = sorted({above for end in joints for above in lineage(self.parents, end)})
        # The whole tree is posed, so that it compiles once. Its roots hang from one more, which stays at the origin.
        parents = (-1, *(parent + 1 for parent in self.parents))
        offsets = np.tile(np.vstack([np.zeros(3), self.offsets]), (len(self.rotations), 1, 1))
        for joint, path in self.positions.items():
            offsets[:, joint + 1] = path
        rotations = np.insert(self.rotations, 0, quat.IDENTITY, 1)
        points, turns = world_poses(offsets, rotations, np.zeros(3), parents=parents)
        return {joint: points[:, joint + 1] for joint in wanted}, {joint: turns[:, joint + 1] for joint in wanted}


@dataclasses.dataclass(frozen=True)
class Stated:
    """What a file says of its rig. Exporters often get the first two wrong, so those are checked against the body.

    Attributes:
      unit: In metres.
      up: Its up axis.
      parts: Its joints by their human names, fingers included.
    """

    unit: float | None = None
    up: str | None = None
    parts: Mapping[str, int] = dataclasses.field(default_factory=dict)


def lineage(parents: tuple[int, ...], joint: int) -> list[int]:
    """The joints from the root down to `joint`."""
    chain = []
    while joint >= 0:
        chain.append(joint)
        joint = parents[joint]
    return chain[::-1]


def descendants(parents: tuple[int, ...], joint: int) -> list[int]:
    """The joints below `joint`, in order."""
    below = {joint}
    for child in range(joint + 1, len(parents)):
        if parents[child] in below:
            below.add(child)
    return sorted(below - {joint})


def joint_positions(motion: Motion) -> Float[np.ndarray, "frames joints 3"]:
    """`motion.joints()` in NumPy and double precision, with no compilation for each length."""
    offsets = np.asarray(motion.skeleton.offsets, float)
    return world_poses(offsets, motion.rotations, motion.translation, parents=motion.skeleton.parents)[0]
