"""SO(3) and its powers, as pure functions of unit `wxyz` quaternions with any leading batch axes."""

from nrmf_jax.geometry._power import distance, riemannian_gradient
from nrmf_jax.geometry._power import safe_norm as safe_norm
from nrmf_jax.geometry._so3 import as_float as as_float
from nrmf_jax.geometry._so3 import (
    exp,
    from_6d,
    from_matrix,
    identity,
    inverse,
    log,
    multiply,
    normalize,
    random_rotations,
    relative,
    retract,
    rotate,
    slerp,
    to_6d,
    to_matrix,
)
from nrmf_jax.geometry._time import acceleration, make_continuous, resample, velocity
from nrmf_jax.geometry._time import resample_vectors as resample_vectors

__all__ = [
    "acceleration",
    "distance",
    "exp",
    "from_6d",
    "from_matrix",
    "identity",
    "inverse",
    "log",
    "make_continuous",
    "multiply",
    "normalize",
    "random_rotations",
    "relative",
    "resample",
    "retract",
    "riemannian_gradient",
    "rotate",
    "slerp",
    "to_6d",
    "to_matrix",
    "velocity",
]
