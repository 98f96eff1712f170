"""The weights of a fit's energy, their presets, and the settings of its solver."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
from jaxtyping import Array, Float

from nrmf_jax.errors import InputError

Scalar = float | Float[Array, "*stages"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Weights:
    """The weights of a fit's terms. A pytree. The defaults suit 3D joints, and were tuned on validation motion.

    They are inverse variances in metres, radians and frames, unless they say otherwise. The *anchor* is the motion from
    which the fit starts.

    Attributes:
      data: A factor on the observations, whose residuals are in units of their noise.
      loss_scale: A factor on the width of their robust losses.
      anchor: On the joints' distances from the anchor, as a factor on one over its spreads squared.
      anchor_velocity: Likewise, on their first differences.
      anchor_acceleration: Likewise, on their second differences.
      anchor_rotation: Likewise, on the rotations.
      offsets: On the bones' departure from the anchor's, for the whole clip.
      joint_velocity: Smoothness of positions.
      joint_acceleration: Smoothness of positions.
      rotation_velocity: Smoothness of rotations.
      rotation_acceleration: Smoothness of rotations.
      relax_acceleration: A joint's smoothness is divided by 1 plus this times its squared acceleration...
      relax_speed: ...plus this times its squared speed.
      pose_field: On half the squared distance in that field.
      velocity_field: Likewise.
      acceleration_field: Likewise.
      motion_rotation: Towards the rotations to which the motion field would move the clip.
      motion_position: Likewise, for the joints.
      motion_velocity: Likewise, for their first differences.
      root_motion: Towards the travel that the prior expects of the poses.
      contact: On the velocity of a joint that touches the ground.
      contact_height: On its height.
      floor: On the depth of a joint under the floor.
    """

    data: Scalar = 1.0
    loss_scale: Scalar = 1.0
    anchor: Scalar = 0.9
    anchor_velocity: Scalar = 1.3
    anchor_acceleration: Scalar = 0.032
    anchor_rotation: Scalar = 0.6
    offsets: Scalar = 55000.0
    joint_velocity: Scalar = 0.0052
    joint_acceleration: Scalar = 50000.0
    rotation_velocity: Scalar = 0.027
    rotation_acceleration: Scalar = 1500.0
    relax_acceleration: Scalar = 5000.0
    relax_speed: Scalar = 220.0
    pose_field: Scalar = 1.7
    velocity_field: Scalar = 2.9
    acceleration_field: Scalar = 0.056
    motion_rotation: Scalar = 3.6
    motion_position: Scalar = 5.4
    motion_velocity: Scalar = 110.0
    root_motion: Scalar = 940.0
    contact: Scalar = 38000.0
    contact_height: Scalar = 150.0
    floor: Scalar = 3900.0

    def replace(self, **terms: Scalar) -> Self:
        """With other weights for these terms."""
        return dataclasses.replace(self, **terms)

    def without(self, *terms: str) -> Self:
        """With these terms switched off."""
        return self.replace(**dict.fromkeys(terms, 0.0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """Settings of a fit's Levenberg-Marquardt solver. They are static under `jit`.

    A *stage* reads the prior's networks once and then minimises one fixed energy. A *round* makes a first motion and
    runs the stages from it.

    Attributes:
      max_steps: In each stage.
      first_stages: Of NRMF's first kind (Eq. 13): without rates and contacts, and with wider robust losses.
      second_stages: With every term.
      extra_stages: More of those, which run only until one converges.
      cost_tolerance: A stage stops when the predicted decrease is under this share of the cost.
      step_tolerance: A stage that moves the joints by less than these metres on average has converged.
      rounds: For evidence that is read better once there is a fit, such as point clouds.
      calibrate: Find the bones and the observations' unknowns on frames from all over a clip, and then hold them. Later
        rounds then run only if joints were hidden or the residuals exceed their noise.
      rollout: Begin each stage with the RMF-Integrator, as the paper does. It measures worse.
      pad_to: The frames to which a clip is padded, if it is no longer. By default that is 96 or 320.
    """

    max_steps: int = 4
    first_stages: int = 1
    second_stages: int = 1
    extra_stages: int = 3
    cost_tolerance: float = 0.05
    step_tolerance: float = 0.002
    rounds: int = 1
    calibrate: bool = False
    rollout: bool = False
    pad_to: int = 0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = int(name in ("second_stages", "rounds"))
            if not value >= least:
                raise InputError(f"the solver's `{name}` is {value}; give {least} or more")


MOTION = ("motion_rotation", "motion_position", "motion_velocity")  # the motion field's terms
_RATES = ("velocity_field", "acceleration_field", "root_motion", "contact")
_DIFFERENCES = [name for name in vars(Weights()) if name.endswith(("_velocity", "_acceleration"))]
_FIRST_LOSS_SCALE = 3.0


def first_stage(weights: Weights) -> Weights:
    """NRMF's first stage (Eq. 13): no rates and no contacts, and far-off observations still count."""
    return weights.without(*_RATES, "contact_height").replace(loss_scale=_FIRST_LOSS_SCALE * weights.loss_scale)


def for_separate_frames(weights: Weights) -> Weights:
    """Without the terms that take frames to follow one another."""
    return weights.without(*_RATES, *_DIFFERENCES, *MOTION)


def for_alternatives(weights: Weights) -> Weights:
    """For a drawn motion, which moves as it should already. It has only to get onto the bones and the evidence."""
    return _DRAWN.replace(data=weights.data, loss_scale=weights.loss_scale, contact=_FIRM * (weights.contact > 0))


def strongest_prior(presets: Sequence[Weights]) -> Weights:
    """Of several observations' weights, those of the least reliable, which lean most on the prior."""
    return max(presets, key=lambda each: (each.pose_field, each.motion_rotation), default=Weights())


def most_thorough(solvers: Sequence[Solver]) -> Solver:
    """The largest of each setting of several observations' solvers."""
    return Solver(**{name: max(vars(each)[name] for each in solvers or [Solver()]) for name in vars(Solver())})


# The anchor moves as it should, so it is the correction that must be smooth.
_CORRECTING = Weights(
    anchor=1.0,
    anchor_velocity=10.0,
    anchor_acceleration=30.0,
    anchor_rotation=1.0,
    joint_acceleration=1e4,
    rotation_acceleration=300.0,
    relax_acceleration=2e4,
    pose_field=10.0,
    velocity_field=0.1,
    acceleration_field=0.1,
    motion_rotation=30.0,
    motion_position=30.0,
    motion_velocity=1000.0,
    root_motion=0.0,
    contact=1e4,
    contact_height=1e3,
    floor=1e4,
)
_DRAWN = _CORRECTING.replace(anchor_velocity=5.0, anchor_acceleration=3.0, joint_acceleration=5e3)
_FIRM = 6e5  # the weight of a drawn motion's contacts
_ROUGH = _CORRECTING.replace(joint_acceleration=3e4, velocity_field=0.3, acceleration_field=0.3)
# One camera, or a regressor, errs alike for many frames, so the priors must count for more.
_FILMED = _ROUGH.replace(anchor_rotation=0.3, offsets=3e4, pose_field=80.0, rotation_velocity=10.0)

# Without an initialiser the anchor is only a place to start.
UNGUIDED = Weights(
    acceleration_field=0.16,
    anchor_rotation=0.0016,
    contact=2200.0,
    contact_height=0.43,
    floor=1200.0,
    joint_acceleration=25000.0,
    joint_velocity=0.031,
    motion_position=21.0,
    motion_rotation=99.0,
    motion_velocity=1600.0,
    offsets=560.0,
    pose_field=0.24,
    root_motion=5.4,
    rotation_acceleration=56.0,
    rotation_velocity=0.012,
    relax_speed=620.0,
    velocity_field=0.16,
    relax_acceleration=67000.0,
)
# Points that are relative to the hips say nothing of travel, so feet cannot be seen to stand still.
IN_PLACE = Weights().without("root_motion", "contact", *MOTION)
MARKERS = _CORRECTING.replace(offsets=2e4, rotation_velocity=3.0, rotation_acceleration=30.0, floor=3e3)
# The errors of a cloud's points are far from independent.
CLOUDS = _ROUGH.replace(rotation_velocity=30.0, pose_field=20.0)
# A regressor's jitter would pass for real acceleration.
ESTIMATES = _FILMED.replace(motion_position=5.0, motion_velocity=1200.0, relax_acceleration=0.0)
VIDEO = _FILMED.replace(motion_rotation=100.0, motion_position=100.0, motion_velocity=4000.0, contact=1e5)
# Each mends the other's lasting errors, which leaves the priors less to do.
VIDEO_AND_ESTIMATES = _FILMED.replace(
    loss_scale=2.0, pose_field=10.0, motion_rotation=3.0, motion_position=3.0, motion_velocity=120.0
)
REFINING = _CORRECTING.replace(anchor_velocity=5.0, joint_acceleration=0.0, rotation_acceleration=30.0)
INBETWEENING = _CORRECTING.replace(loss_scale=10.0)  # keys are never outliers
# A rollout is trusted for how the body moves, not for where it is, so that planted feet can hold it back.
SAMPLING = _CORRECTING.replace(
    anchor=0.0, anchor_velocity=30.0, anchor_acceleration=300.0, contact=3e5, contact_height=1e4, floor=1e5
)
# A take that was captured has real contacts and no floor, and has been filtered. Stiffer springs to the motion field
# would pull unusual takes towards usual ones.
CLEANING = _ROUGH.without("relax_acceleration", "relax_speed").replace(
    joint_acceleration=3e3,
    rotation_acceleration=30.0,
    motion_rotation=10.0,
    motion_position=10.0,
    motion_velocity=300.0,
    contact=1.5e6,
)
POSING = for_separate_frames(Weights()).replace(anchor_rotation=1.0, pose_field=30.0)
