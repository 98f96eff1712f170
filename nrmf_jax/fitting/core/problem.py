"""The data, unknowns and weights of a fit."""

from typing import Any, NamedTuple

from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from nrmf_jax.fitting.core.observation import Observation

Scalar = float | Float[Array, "*stages"]


class Anchor(NamedTuple):
    """A first motion: where the fit starts, and what it stays near as far as the spreads deserve.

    A spread is an expected error, in metres or radians. Infinity leaves that joint free.
    """

    rotations: Float[Array, "frames joints 4"]
    rotation_spread: Float[Array, "frames joints"]
    joints: Float[Array, "frames joints 3"]
    joint_spread: Float[Array, "frames joints"]
    offsets: Float[Array, "frames joints 3"]  # averaged over the frames
    contacts: Float[Array, "frames contacts"]  # probabilities; NaN to ask the prior's heads


class Weights(NamedTuple):
    """The weights of one stage's terms, each an inverse variance in metres, radians and frames.

    The defaults were tuned on validation motion by `benchmarks/accuracy`.
    """

    data: Scalar = 1.0
    leniency: Scalar = 1.0  # widens the observations' robust losses
    anchor: Scalar = 0.61  # these four are relative to the anchor's spreads
    anchor_velocity: Scalar = 3.4
    anchor_acceleration: Scalar = 0.1
    anchor_rotation: Scalar = 1.1
    offsets: Scalar = 65000.0
    joint_velocity: Scalar = 0.1
    joint_acceleration: Scalar = 6700.0
    rotation_velocity: Scalar = 0.1
    rotation_acceleration: Scalar = 10.0
    pose_field: Scalar = 16.0
    velocity_field: Scalar = 1.9
    acceleration_field: Scalar = 0.43
    root_motion: Scalar = 340.0
    contact: Scalar = 68000.0
    contact_height: Scalar = 50.0
    floor: Scalar = 5000.0

    def stage_one(self) -> "Weights":
        """The paper's first stage: the pose field alone, no contacts, and patience with far-off observations."""
        off = dict.fromkeys(("velocity_field", "acceleration_field", "root_motion", "contact", "contact_height"), 0.0)
        return self._replace(leniency=3 * self.leniency, **off)


# What the other kinds of fit vary. It follows the anchor's movement more closely, and the fields of rates less.
FOLLOWING = Weights(
    anchor=1.0,
    anchor_velocity=10.0,
    anchor_acceleration=30.0,
    anchor_rotation=1.0,
    joint_velocity=0.0,
    joint_acceleration=3e3,
    rotation_velocity=0.0,
    rotation_acceleration=300.0,
    pose_field=10.0,
    velocity_field=0.1,
    acceleration_field=0.1,
    root_motion=0.0,
    contact=1e4,
    contact_height=1e3,
    floor=1e4,
)


class Problem(NamedTuple):
    """One window of a fit. `valid` is false for the padding after its last frame."""

    observations: tuple[Observation, ...]
    anchor: Anchor
    valid: Bool[Array, " frames"]
    fps: Float[Array, ""]
    floor: Float[Array, ""]  # NaN for none
    hold: Float[Array, ""]  # weight that keeps the shared unknowns at their first values


class Path(NamedTuple):
    """The unknowns of each frame."""

    rotations: SO3
    translation: Float[Array, "frames 3"]


class Shared(NamedTuple):
    """The unknowns of the whole clip: the offsets without the root's, and each observation's own."""

    offsets: Float[Array, "joints-1 3"]
    unknowns: tuple[Any, ...]
