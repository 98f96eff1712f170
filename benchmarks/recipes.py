"""Pose denoising by priors of different recipes, after NRDF's Table 1.

python -m benchmarks.recipes TRAIN VALIDATION TEST PRIOR [PRIOR ...]

Real poses are moved by NRDF's Algorithm 1 and projected. Each prior gets the step size and the tolerance that do best
on the validation poses, from the same grid.
"""

import itertools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import tyro

import nrmf_jax
from benchmarks.clips import interval
from nrmf_jax import geometry
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.prior.measures import measure
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.projection import PoseProjection
from nrmf_jax.training.corpus import Corpus, load_corpus
from nrmf_jax.training.neighbours import Neighbours
from nrmf_jax.training.pose_only import draw_poses
from nrmf_jax.training.recipes import Source

SCALES = (0.2, math.pi / 4)
STEP_SIZES = tuple(2.0**power for power in range(-4, 6))
PERCENTILES = (95, 50, 5)
STEPS, BLOCK, STRETCHES = 50, 128, 32


class Trial(NamedTuple):
    """Noisy poses, the real ones that they came from, and their nearest in the training data."""

    noisy: np.ndarray
    source: np.ndarray
    nearest: np.ndarray


def make_trial(corpus: Corpus, index: Neighbours, scale: float, count: int) -> Trial:
    """Poses spread evenly over a corpus, at half-normal distances."""
    source = corpus.rotations[np.linspace(0, len(corpus.rotations) - 1, count).astype(int), 1:]
    rng, parents = np.random.default_rng(0), corpus.skeleton.parents
    noisy = draw_poses(Source("half-normal", scale), source, "half-l1", parents, rng)
    return Trial(noisy, source, np.float32(quat.retract(noisy, -np.asarray(index.nearest((noisy,))[1]))))


@jax.jit
def errors(skeleton: nrmf_jax.Skeleton, pose: jax.Array, truth: jax.Array) -> tuple[jax.Array, jax.Array]:
    """NRDF's dq + m2m with joints for markers, and the mean joint distance alone in cm."""
    both = jax.numpy.stack([pose, truth])
    rotations = jax.numpy.concatenate([geometry.identity((2, len(pose), 1)), both], -2)
    joints, orientations = forward_kinematics(skeleton, rotations, np.zeros((2, len(pose), 3), np.float32))
    apart = geometry.safe_norm(joints[0] - joints[1])[:, 1:].mean(-1)
    half_angle = geometry.safe_norm(geometry.relative(*orientations))[:, 1:].mean(-1) / 2
    return apart + 0.5 * half_angle, 100 * apart


def project(prior: Prior, poses: np.ndarray, step_size: float, percentile: int) -> PoseProjection:
    """`project_pose`, in blocks of one size so that each prior compiles once."""
    options = {"step_size": step_size, "tolerance": float(np.percentile(prior.statistics.quantiles[0], percentile))}
    parts = [
        nrmf_jax.project_pose(prior, part, steps=STEPS, **options) for part in np.split(poses, len(poses) // BLOCK)
    ]
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)


def tune(prior: Prior, trial: Trial) -> tuple[float, int]:
    """The step size and stopping percentile that end nearest to the nearest training poses."""

    def error(settings: tuple[float, int]) -> float:
        projected = project(prior, trial.noisy, *settings).pose
        return np.nan_to_num(np.mean(errors(prior.skeleton, projected, trial.nearest)[0]), nan=np.inf)

    return min(itertools.product(STEP_SIZES, PERCENTILES), key=error)


def correlation(prior: Prior, trial: Trial) -> float:
    """Between the field and the distance to the nearest training pose in the prior's own metric."""
    squares = np.sum(quat.relative(trial.noisy, trial.nearest) ** 2, -1)
    labels = measure(prior.config.metric, squares, prior.skeleton.parents)
    return np.corrcoef(nrmf_jax.pose_distance(prior, trial.noisy), labels)[0, 1]


def cell(values: np.ndarray, digits: int) -> str:
    """The mean, and its interval over stretches of the corpus."""
    means = np.reshape(values, (STRETCHES, -1)).mean(1)
    return f"{means.mean():.{digits}f} ± {interval(means):.{digits}f}"


def error_cells(skeleton: nrmf_jax.Skeleton, pose: np.ndarray, trial: Trial) -> str:
    """The table's three errors."""
    (mixed, joints), (_, source) = (errors(skeleton, pose, truth) for truth in (trial.nearest, trial.source))
    return f"{cell(mixed, 3)} | {cell(joints, 1)} | {cell(source, 1)}"


def main(train: Path, validation: Path, test: Path, priors: list[Path], /) -> None:
    """Print one table for poses near the data and one for poses far from it. Rows are named after the priors' files."""
    known, models = load_corpus(train), {path.stem: nrmf_jax.load_prior(path) for path in priors}
    index = Neighbours(known, 0, np.ones((2, len(known.skeleton.names) - 1), "f"), metric="half-l1", candidates=128)
    for scale in SCALES:
        tuning = make_trial(load_corpus(validation), index, scale, BLOCK)
        trial = make_trial(load_corpus(test), index, scale, 8 * BLOCK)
        print(f"\n| Noise scale {scale:.2f} rad | Δq + j2j | j2j, cm | j2j to the unperturbed pose, cm ", end="")
        print("| Steps | Converged | Step size | Stopping percentile | Correlation |\n" + "|---" * 9 + "|")
        print(f"| no projection | {error_cells(known.skeleton, trial.noisy, trial)} | | | | | |")
        for label, prior in models.items():
            step_size, percentile = tune(prior, tuning)
            found = project(prior, trial.noisy, step_size, percentile)
            pose, steps, converged = found.pose, found.steps, found.converged
            print(
                f"| {label} | {error_cells(known.skeleton, pose, trial)} | {cell(steps, 1)} | {converged.mean():.0%} "
                f"| {step_size:g} | {percentile}% | {correlation(prior, trial):.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    tyro.cli(main)
