"""Learned priors of human pose and motion in JAX.

The public surface is `__all__`, including the names that its three subpackages export. All else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nrmf_jax import geometry, metrics, optim
    from nrmf_jax.body.motion import Motion
    from nrmf_jax.body.skeleton import Skeleton
    from nrmf_jax.errors import InputError
    from nrmf_jax.fitting.joints import fit_joints
    from nrmf_jax.io.body_file import load_body
    from nrmf_jax.io.prior_file import load_prior
    from nrmf_jax.io.takes import read_take, write_take
    from nrmf_jax.prior.integration import integrate
    from nrmf_jax.prior.model import Prior, State, states
    from nrmf_jax.prior.projection import percentile, pose_distance, project_pose, project_state, state_distance

__all__ = [
    "InputError",
    "Motion",
    "Prior",
    "Skeleton",
    "State",
    "fit_joints",
    "geometry",
    "integrate",
    "load_body",
    "load_prior",
    "metrics",
    "optim",
    "percentile",
    "pose_distance",
    "project_pose",
    "project_state",
    "read_take",
    "state_distance",
    "states",
    "write_take",
]

# Names are imported on first use, so that the command line can start without JAX.
_HOMES = {
    "body.motion": ("Motion",),
    "body.skeleton": ("Skeleton",),
    "errors": ("InputError",),
    "fitting.joints": ("fit_joints",),
    "io.body_file": ("load_body",),
    "io.prior_file": ("load_prior",),
    "io.takes": ("read_take", "write_take"),
    "prior.integration": ("integrate",),
    "prior.model": ("Prior", "State", "states"),
    "prior.projection": ("percentile", "pose_distance", "project_pose", "project_state", "state_distance"),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((home for home, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"{__name__}.{home or name}")
    return globals().setdefault(name, getattr(module, name) if home else module)


def __dir__() -> list[str]:
    return __all__
