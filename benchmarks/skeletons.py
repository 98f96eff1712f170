"""The share of added rotation noise that projection removes from poses and from motion, on any skeleton.

python -m benchmarks.skeletons PRIOR CORPUS [PRIOR CORPUS ...]

The manual's dog prior was trained with `--field-steps 300 --field-batch 64 --motion-batch 8`. `quad_walkrun_007` was
for validation, `jump_003` and `quad_walkrun_006` are the test takes, and the other six were trained on.
"""

import dataclasses
from pathlib import Path

import jax
import numpy as np
import tyro

import nrmf_jax
from benchmarks.clips import cut_clips, interval
from nrmf_jax.body import quaternions as quat
from nrmf_jax.rigs.rig import joint_positions
from nrmf_jax.training.corpus import Corpus, load_corpus

NOISES = (0.1, 0.25)
POSES, STRETCHES = 512, 16
MOVING = np.radians(2)


def project(prior: nrmf_jax.Prior, pose: np.ndarray, tolerance: float) -> np.ndarray:
    """The projected poses."""
    return np.asarray(nrmf_jax.project_pose(prior, pose, tolerance=tolerance).pose)


def angles(pose: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each joint's error in radians."""
    return np.linalg.norm(quat.relative(pose, truth), axis=-1)


def distances(corpus: Corpus, pose: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each joint's error in metres, with the roots in one place."""

    def joints(pose: np.ndarray) -> np.ndarray:
        rotations = np.insert(pose, 0, quat.IDENTITY, axis=1)
        return joint_positions(nrmf_jax.Motion(corpus.skeleton, rotations, np.zeros((len(pose), 3)), corpus.fps))

    return np.linalg.norm(joints(pose) - joints(truth), axis=-1)


def removed(before: np.ndarray, after: np.ndarray, stretches: int = STRETCHES) -> str:
    """The share by which the mean error fell, and its interval over stretches of the corpus."""
    shares = 1 - after.reshape(stretches, -1).mean(1) / before.reshape(stretches, -1).mean(1)
    return f"{100 * shares.mean():.0f} ± {100 * interval(shares):.0f}%"


def in_motion(prior: nrmf_jax.Prior, corpus: Corpus, name: str) -> None:
    """A row for `project_motion` on clips of two seconds with the milder noise."""
    real = jax.tree.map(lambda *leaves: np.stack(leaves), *cut_clips(corpus, STRETCHES, frames=60, new_bodies=False))
    turns = np.random.default_rng(0).normal(0, NOISES[0], (*real.rotations.shape[:3], 3))
    noisy = dataclasses.replace(real, rotations=np.float32(quat.retract(real.rotations, turns)))
    kept, mended = (jax.device_get(nrmf_jax.project_motion(prior, motion).motion) for motion in (real, noisy))
    before, after, drift = (angles(motion.rotations, real.rotations) for motion in (noisy, mended, kept))
    moving = np.ptp(angles(real.rotations, real.rotations[:1, :1]), axis=(0, 1)) > MOVING
    places = (np.linalg.norm(motion.joints() - real.joints(), axis=-1) for motion in (noisy, mended))
    count = len(before)
    print(
        f"| {name}, `project_motion` | {NOISES[0]:g} rad "
        f"| {np.degrees(before.mean()):.1f}° | {np.degrees(after.mean()):.1f}° "
        f"| {removed(before, after, count)} | {removed(before[..., moving], after[..., moving], count)} "
        f"| {removed(*places, count)} | {np.degrees(drift.mean()):.1f}° | |"
    )


def main(pairs: list[tuple[Path, Path]], /) -> None:
    """Print a row for each noise level and each prior with a corpus of takes that it was not trained on."""
    print("| Prior | Noise per axis | Angle error before | After | Error removed | Removed at moving joints ", end="")
    print("| Position error removed | Change to clean poses | Removed with `tolerance=0` |\n" + "|---" * 9 + "|")
    for file, folder in pairs:
        prior, corpus = nrmf_jax.load_prior(file), load_corpus(folder)
        real = corpus.rotations[np.linspace(0, len(corpus.rotations) - 1, POSES).astype(int), 1:]
        # Noise on a joint that never moves is the easiest to remove, and rigs have many.
        moving = angles(real, np.roll(real, POSES // 2, 0)).mean(0) > MOVING
        usual = float(prior.statistics.tolerances[0])
        drift = angles(project(prior, real, usual), real).mean()
        for noise in NOISES:
            noisy = np.float32(quat.retract(real, np.random.default_rng(0).normal(0, noise, (*real.shape[:2], 3))))
            both = noisy, project(prior, noisy, usual)
            before, after = (angles(pose, real) for pose in both)
            print(
                f"| {file.stem}, {moving.sum()} of {len(moving)} joints moving | {noise:g} rad "
                f"| {np.degrees(before.mean()):.1f}° | {np.degrees(after.mean()):.1f}° | {removed(before, after)} "
                f"| {removed(before[:, moving], after[:, moving])} "
                f"| {removed(*(distances(corpus, pose, real) for pose in both))} | {np.degrees(drift):.1f}° "
                f"| {removed(before, angles(project(prior, noisy, 0.0), real))} |"
            )
        if prior.motion is not None:
            in_motion(prior, corpus, file.stem)


if __name__ == "__main__":
    tyro.cli(main)
