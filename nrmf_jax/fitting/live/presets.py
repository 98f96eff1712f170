"""The weights of a tracker's energy."""

from collections.abc import Sequence

from nrmf_jax.fitting import weights as offline
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.weights import Weights

JOINTS = Weights(
    data=2.8,
    loss_scale=1.1,
    anchor=1.8,
    anchor_velocity=0.15,
    anchor_acceleration=0.27,
    anchor_rotation=3.5,
    offsets=1e5,
    joint_velocity=2.2,
    joint_acceleration=66000.0,
    rotation_velocity=1400.0,
    rotation_acceleration=350.0,
    relax_acceleration=180.0,
    relax_speed=2500.0,
    pose_field=10.0,
    contact=1e5,
    contact_height=800.0,
    floor=1500.0,
)
VIDEO = offline.VIDEO.replace(
    anchor=3.0,
    anchor_velocity=15.0,
    anchor_acceleration=5.0,
    anchor_rotation=1.5,
    offsets=1e5,
    joint_acceleration=6e4,
    rotation_velocity=300.0,
    relax_acceleration=2000.0,
    relax_speed=2500.0,
    pose_field=30.0,
    contact=2e5,
    contact_height=300.0,
    floor=2000.0,
)
_TUNED = {Weights(): JOINTS, offline.VIDEO: VIDEO}  # on validation motion, with a delay of three frames


def suited_to(observations: Sequence[Observation]) -> Weights:
    """The observations' own, unless there are some that were tuned for tracking them."""
    weights = offline.strongest_prior([each.default_weights for each in observations])
    return next((tuned for usual, tuned in _TUNED.items() if usual == weights), weights)


def at_rate(weights: Weights, ratio: float) -> Weights:
    """The same energy for each second, at so many times the frame rate for which the weights were meant."""
    powers = {
        -1: ("anchor", "anchor_rotation", "contact_height", "floor", "pose_field"),
        1: ("anchor_velocity", "joint_velocity", "rotation_velocity", "contact"),
        2: ("relax_speed",),
        3: ("anchor_acceleration", "joint_acceleration", "rotation_acceleration"),
        4: ("relax_acceleration",),
    }
    return weights.replace(**{name: getattr(weights, name) * ratio**k for k, names in powers.items() for name in names})
