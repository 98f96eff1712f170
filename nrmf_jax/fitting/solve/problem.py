"""The data and the unknowns of one window of a fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from nrmf_jax.arrays import AnyArray
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.fitting.observation import Observation, Posed


class Anchor(NamedTuple):
    """The motion at which a fit starts, and near which it stays as far as the spreads deserve.

    A spread is an expected error, in metres or radians.
    """

    rotations: Float[AnyArray, "frames joints 4"]
    rotation_spread: Float[AnyArray, "frames joints"]
    joints: Float[AnyArray, "frames joints 3"]
    joint_spread: Float[AnyArray, "frames joints"]
    offsets: Float[AnyArray, "frames joints 3"]  # averaged over the frames
    contacts: Float[AnyArray, "frames contacts"]  # probabilities; NaN to ask the prior's heads
    trunk_contacts: Float[AnyArray, "frames 2"]  # probabilities that the seat and the back rest on the floor
    error: Float[AnyArray, "frames joints"]  # to expect of the joints, however loosely `joint_spread` holds them


class Problem(NamedTuple):
    """One window of a fit."""

    observations: tuple[Observation, ...]
    anchor: Anchor
    valid: Bool[AnyArray, " frames"]  # false for the padding after its last frame
    present: Bool[AnyArray, " frames"]  # where the observations count
    fps: Float[AnyArray, ""]
    floor: Float[AnyArray, ""]  # NaN for none
    held: Bool[AnyArray, ""]  # whether the shared unknowns keep their first values


class Path(NamedTuple):
    """The unknowns of each frame."""

    rotations: SO3
    translation: Float[Array, "frames 3"]


class Shared(NamedTuple):
    """The unknowns of the whole clip: the offsets without the root's, and each observation's own."""

    offsets: Float[AnyArray, "joints-1 3"]
    unknowns: tuple[Any, ...]


Unknowns = tuple[Path, Shared]


def pose(skeleton: Skeleton, path: Path, offsets: Float[Array, "joints-1 3"], fps: Float[AnyArray, ""]) -> Posed:
    """The body that the unknowns describe."""
    offsets = jnp.pad(offsets, ((1, 0), (0, 0)))
    joints, orientations = forward_kinematics(skeleton.with_offsets(offsets), path.rotations.wxyz, path.translation)
    return Posed(joints, orientations, jnp.asarray(path.rotations.wxyz), offsets, jnp.asarray(fps))
