"""The working memory of gradients, against the number of steps."""

import jax
import numpy as np

import nrmf_jax


def memory(prior: nrmf_jax.Prior, poses: np.ndarray, joints: np.ndarray) -> None:
    """What XLA sets aside for each compiled gradient. Nothing is run."""
    still = np.zeros((len(joints), *poses.shape[1:-1], 3), np.float32)
    cases = {
        f"`project_pose`, {len(poses)} poses": (poses, lambda x, n: nrmf_jax.project_pose(prior, x, steps=n).pose),
        f"`integrate`, {len(still)} frames": (
            still,
            lambda x, n: nrmf_jax.integrate(prior, poses[0], still[0], x, steps=n).pose,
        ),
        f"`fit_joints`, {len(joints)} frames": (
            joints,
            lambda x, n: nrmf_jax.fit_joints(prior, x, steps=n).motion.rotations,
        ),
    }
    print("| Gradient through | 4 steps | 64 steps |\n|---|---|---|")
    for name, (value, function) in cases.items():
        gradient = jax.jit(jax.grad(lambda x, n, function=function: function(x, n).sum()), static_argnums=1)
        sizes = (gradient.lower(value, steps).compile().memory_analysis().temp_size_in_bytes for steps in (4, 64))
        print(f"| {name} |", *(f"{size / 2**20:.1f} MB |" for size in sizes), flush=True)
