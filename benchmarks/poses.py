"""How well the pose field tells real poses from noisy ones, and repairs them.

python -m benchmarks.poses CORPUS [CORPUS ...]
"""

from pathlib import Path

import jax
import numpy as np
import tyro
from scipy.stats import mannwhitneyu

import nrmf_jax
from nrmf_jax import geometry, metrics
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.training.corpus import Corpus, load_corpus

NOISE = 0.25


def real_and_noisy(corpus: Corpus, count: int = 2048, noise: float = NOISE) -> tuple[np.ndarray, np.ndarray]:
    """Poses spread over a corpus, and the same with Gaussian noise in radians about every axis."""
    real = corpus.rotations[np.linspace(0, len(corpus.rotations) - 1, count).astype(int), 1:]
    tangents = np.random.default_rng(0).normal(0, noise, (*real.shape[:2], 3))
    return real, np.asarray(jax.jit(geometry.retract)(real, tangents))


def joint_error(skeleton: nrmf_jax.Skeleton, pose: np.ndarray, truth: np.ndarray) -> float:
    """Mean joint distance in mm between poses whose roots coincide."""
    rotations = np.insert(np.stack([pose, truth]), 0, [1, 0, 0, 0], axis=-2)
    return 1000 * metrics.mpjpe(*forward_kinematics(skeleton, rotations, np.zeros((2, len(pose), 3)))[0])


def bend_backwards(poses: np.ndarray, part: str) -> np.ndarray:
    """The left knee or elbow bent the wrong way by 60 degrees."""
    axis = {"knee": [-1.0, 0, 0], "elbow": [0, 1.0, 0]}[part]
    bent = poses.copy()
    bent[:, human.indices(part)[0] - 1] = geometry.exp(np.radians(60) * np.array(axis))
    return bent


def auroc(prior: nrmf_jax.Prior, real: np.ndarray, wrong: np.ndarray) -> float:
    """The chance that a wrong pose lies farther than a real one."""
    test = mannwhitneyu(nrmf_jax.pose_distance(prior, wrong), nrmf_jax.pose_distance(prior, real))
    return float(test.statistic / len(real) / len(wrong))


def main(corpora: tyro.conf.Positional[list[Path]], *, prior: Path | None = None) -> None:
    """Print one row per prepared human corpus."""
    model = nrmf_jax.load_prior(prior)
    print("| Corpus | Clean poses move | Noisy poses | After | Removed | AUROC: noise | backward knee | elbow |")
    print("|---" * 8 + "|")
    for folder in corpora:
        real, noisy = real_and_noisy(load_corpus(folder))
        moved, after = (joint_error(human.SKELETON, nrmf_jax.project_pose(model, p).pose, real) for p in (real, noisy))
        before = joint_error(human.SKELETON, noisy, real)
        wrong = (noisy, bend_backwards(real, "knee"), bend_backwards(real, "elbow"))
        areas = " | ".join(f"{auroc(model, real, poses):.3f}" for poses in wrong)
        errors = f"{moved:.1f} mm | {before:.0f} mm | {after:.0f} mm | {1 - after / before:.0%}"
        print(f"| {folder.name} | {errors} | {areas} |")


if __name__ == "__main__":
    tyro.cli(main)
