"""Forward kinematics in NumPy, for files and pictures: they meet many lengths, and JAX would compile for each."""

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion


def world_frames(motion: Motion) -> tuple[Float[np.ndarray, "frames joints 3"], Float[np.ndarray, "frames joints 3 3"]]:
    """World positions and world rotation matrices of one take's joints. NaN spreads to the joints below."""
    matrices = to_matrices(quat.unit(np.asarray(motion.rotations, np.float64)))
    offsets = np.asarray(motion.skeleton.offsets)
    positions = np.empty(matrices.shape[:-1])
    positions[:, 0] = motion.translation
    for joint, parent in enumerate(motion.skeleton.parents[1:], 1):
        positions[:, joint] = positions[:, parent] + matrices[:, parent] @ offsets[joint]
        matrices[:, joint] = matrices[:, parent] @ matrices[:, joint]
    return positions, matrices


def to_matrices(wxyz: Float[np.ndarray, "*batch 4"]) -> Float[np.ndarray, "*batch 3 3"]:
    """Rotation matrices that act on column vectors."""
    return np.stack([quat.rotate(wxyz, axis) for axis in np.eye(3)], -1)
