"""Learned priors of human pose and motion in JAX.

The public surface is `__all__`, including the names that its subpackages export. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nrmf_jax import geometry, metrics, optim, viz
    from nrmf_jax.body.model import BodyModel
    from nrmf_jax.body.motion import Motion
    from nrmf_jax.body.skeleton import Skeleton
    from nrmf_jax.bulk import project_array
    from nrmf_jax.errors import InputError
    from nrmf_jax.fitting.cleaning.clean import clean_motion
    from nrmf_jax.fitting.core.observation import Observation, Posed
    from nrmf_jax.fitting.joints import Joints, fit_joint_clips, fit_joints
    from nrmf_jax.fitting.refine import refine_motion
    from nrmf_jax.fitting.surface.inverse_kinematics import solve_pose
    from nrmf_jax.fitting.surface.markers import fit_markers
    from nrmf_jax.fitting.surface.points import fit_points
    from nrmf_jax.fitting.synthesis.generation import sample_motion
    from nrmf_jax.fitting.synthesis.inbetween import inbetween
    from nrmf_jax.fitting.video.camera import Camera
    from nrmf_jax.io.body_file import load_body
    from nrmf_jax.io.prior_file import load_prior, save_prior
    from nrmf_jax.io.takes import Take, read_take, write_take
    from nrmf_jax.io.video import fit_keypoints
    from nrmf_jax.prior.integration import integrate
    from nrmf_jax.prior.model import Prior, State, states
    from nrmf_jax.prior.projection import percentile, pose_distance, project_pose, project_state, state_distance
    from nrmf_jax.prior.sampling import interpolate_pose, sample_pose, vary_pose

__all__ = [
    "BodyModel",
    "Camera",
    "InputError",
    "Joints",
    "Motion",
    "Observation",
    "Posed",
    "Prior",
    "Skeleton",
    "State",
    "Take",
    "clean_motion",
    "fit_joint_clips",
    "fit_joints",
    "fit_keypoints",
    "fit_markers",
    "fit_points",
    "geometry",
    "inbetween",
    "integrate",
    "interpolate_pose",
    "load_body",
    "load_prior",
    "metrics",
    "optim",
    "percentile",
    "pose_distance",
    "project_array",
    "project_pose",
    "project_state",
    "read_take",
    "refine_motion",
    "sample_motion",
    "sample_pose",
    "save_prior",
    "solve_pose",
    "state_distance",
    "states",
    "vary_pose",
    "viz",
    "write_take",
]

# Names are imported on first use, so that the command line can start without JAX.
_HOMES = {
    "body.model": ("BodyModel",),
    "body.motion": ("Motion",),
    "body.skeleton": ("Skeleton",),
    "bulk": ("project_array",),
    "errors": ("InputError",),
    "fitting.cleaning.clean": ("clean_motion",),
    "fitting.joints": ("Joints", "fit_joint_clips", "fit_joints"),
    "fitting.video.camera": ("Camera",),
    "fitting.synthesis.generation": ("sample_motion",),
    "fitting.synthesis.inbetween": ("inbetween",),
    "fitting.surface.inverse_kinematics": ("solve_pose",),
    "fitting.surface.markers": ("fit_markers",),
    "fitting.surface.points": ("fit_points",),
    "fitting.core.observation": ("Observation", "Posed"),
    "fitting.refine": ("refine_motion",),
    "io.body_file": ("load_body",),
    "io.prior_file": ("load_prior", "save_prior"),
    "io.takes": ("Take", "read_take", "write_take"),
    "io.video": ("fit_keypoints",),
    "prior.integration": ("integrate",),
    "prior.model": ("Prior", "State", "states"),
    "prior.projection": ("percentile", "pose_distance", "project_pose", "project_state", "state_distance"),
    "prior.sampling": ("interpolate_pose", "sample_pose", "vary_pose"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"{__name__}.{home or name}")
    return globals().setdefault(name, getattr(module, name) if home else module)


def __dir__() -> list[str]:
    return __all__
