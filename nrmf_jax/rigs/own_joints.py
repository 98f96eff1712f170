"""A take on the rig's own joints, for priors of other things than humans."""

import dataclasses

import numpy as np

from nrmf_jax.arrays import single_if_near
from nrmf_jax.body import axes
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.rigs.rig import Animation, Stated, lineage


@dataclasses.dataclass(frozen=True)
class OwnJoints:
    """The metres in a rig's unit, its up axis, and both in one line."""

    scale: float
    up: str
    description: str

    @property
    def upright(self) -> quat.Quaternions:
        """Turns the rig's world to Y up."""
        return axes.to_y_up(self.up)


def measure(
    rig: Animation,
    *,
    units: str | float | None = None,
    up: str | None = None,
    skeleton: Skeleton | None = None,
    stated: Stated | None = None,
) -> OwnJoints:
    """Check a rig against the `skeleton` it should have, if any, and choose its units by that skeleton's size.

    With neither `units` nor a skeleton, it is in the file's unit, or else the largest of m, cm and mm, that leaves it
    under 5 m from the root.
    """
    if rig.parents.count(-1) > 1:
        raise InputError("it has several roots; export one skeleton a file")
    if skeleton is not None and rig.parents != skeleton.parents:
        raise InputError(
            f"its tree of {len(rig.names)} joints is not the expected one, of {len(skeleton.names)} joints from "
            f"{skeleton.names[0]!r}; use takes of one rig"
        )
    stated = stated or Stated()
    reach = _reach(rig.parents, _offsets(rig))
    if units is not None:
        scale = axes.metres_per_unit(units)
    elif skeleton is not None and reach > 0 and (wanted := _reach(rig.parents, np.asarray(skeleton.offsets))) > 0:
        scale = min(axes.UNITS.values(), key=lambda size: abs(np.log(reach * size / wanted)))
    else:
        scale = next((size for size in (stated.unit, 1.0, 0.01) if size and reach * size < 5), 0.001)
    up = up or stated.up or "y"
    description = f"rig of {len(rig.names)} joints kept as it is, units {axes.describe_units(scale)}, {up.upper()} up"
    return OwnJoints(scale, up, description)


def to_motion(rig: Animation, own: OwnJoints) -> Motion:
    """The take in metres with Y up. Joints other than the root stay at their usual offsets."""
    offsets, rotations = _offsets(rig), rig.rotations.astype(np.float32)
    rotations[:, 0] = quat.multiply(own.upright, rig.rotations[:, 0])
    path = np.broadcast_to(rig.positions.get(0, rig.offsets[0]), (len(rotations), 3))
    # Under extra roots, an only child may be what travels.
    trunk = [j for j in rig.positions if j and all(rig.parents.count(k) == 1 for k in lineage(rig.parents, j)[:-1])]
    for joint in trunk:
        above = rig.world([joint])[1][rig.parents[joint]]
        path = path + quat.rotate(above, rig.positions[joint] - offsets[joint])
    skeleton = Skeleton(rig.names, rig.parents, (offsets * own.scale).astype(np.float32))
    return Motion(skeleton, rotations, single_if_near(quat.rotate(own.upright, path) * own.scale), rig.fps)


def from_motion(rig: Animation, own: OwnJoints, motion: Motion) -> Animation:
    """The inverse of `to_motion`."""
    back, rotations = quat.inverse(own.upright), quat.unit(np.asarray(motion.rotations, float))
    rotations[:, 0] = quat.multiply(back, rotations[:, 0])
    rig = dataclasses.replace(rig.filled(), rotations=rotations)
    moved = quat.rotate(back, np.asarray(motion.translation) - to_motion(rig, own).translation) / own.scale
    moved[np.linalg.norm(moved, axis=-1) * own.scale < 1e-5] = 0
    path = rig.positions.get(0, rig.offsets[0]) + moved
    return dataclasses.replace(rig, positions={**rig.positions, 0: path})


def _offsets(rig: Animation) -> np.ndarray:
    offsets = rig.offsets.copy()
    for joint, path in rig.positions.items():
        offsets[joint] = np.median(quat.fill_vectors(path, offsets[joint]), 0)
    offsets[0] = 0
    return offsets


def _reach(parents: tuple[int, ...], offsets: np.ndarray) -> float:
    lengths = np.linalg.norm(offsets, axis=-1)
    return max(float(lengths[lineage(parents, joint)[1:]].sum()) for joint in range(len(parents)))
