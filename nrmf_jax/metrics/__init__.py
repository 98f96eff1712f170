"""Measures of accuracy and plausibility, in metres and seconds, on the host. Joints are (..., frames, joints, 3)."""

from nrmf_jax.metrics._accuracy import acceleration, acceleration_error, mpjpe, transition_error
from nrmf_jax.metrics._distribution import apd, motion_fid, nearest_distance, pose_fid
from nrmf_jax.metrics._ground import contact_accuracy, foot_skate, penetration
from nrmf_jax.metrics._surface import vertex_error

__all__ = [
    "acceleration",
    "acceleration_error",
    "apd",
    "contact_accuracy",
    "foot_skate",
    "motion_fid",
    "mpjpe",
    "nearest_distance",
    "penetration",
    "pose_fid",
    "transition_error",
    "vertex_error",
]
