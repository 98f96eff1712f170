"""Speed, on a quiet machine. Needs the extras `test`, `torch` and `video`.

python -m benchmarks.speed CORPUS
"""

from pathlib import Path
from typing import Literal, get_args

import numpy as np
import tyro

import nrmf_jax
from benchmarks.clips import cut_clips
from benchmarks.poses import real_and_noisy
from benchmarks.speed import commands, evidence, fitting, gradients, projection
from nrmf_jax.rigs.rig import joint_positions
from nrmf_jax.training.corpus import load_corpus

Part = Literal["projection", "bulk", "fit", "lengths", "command", "markers", "video", "losses", "gradients"]


def main(
    corpus: tyro.conf.Positional[Path],
    *,
    parts: tuple[Part, ...] = get_args(Part),
    nrdf: Path | None = None,
    c3d: Path | None = None,
    bulk: int = 10_000_000,
) -> None:
    """Print the timings.

    Args:
      corpus: A prepared human corpus, which supplies the poses and clips.
      parts: What to measure.
      nrdf: A prior of the recipe nrdf, with whose error that of the timed projection is compared.
      c3d: A marker take; without one, markers are not timed.
      bulk: How many poses to project from a file. Ten million need 7 GB of temporary disk.
    """
    prior, source = nrmf_jax.load_prior(), load_corpus(corpus)
    real, poses = real_and_noisy(source, projection.BATCH)
    motions = cut_clips(source, 4)
    clips = np.float32([joint_positions(motion) for motion in motions])
    if "projection" in parts:
        projection.against_torch(prior, poses)
    if nrdf:
        projection.errors(prior, nrmf_jax.load_prior(nrdf), real, poses)
    if "bulk" in parts:
        projection.in_bulk(poses, bulk)
    if "fit" in parts:
        fitting.against_torch(prior, clips)
    if "lengths" in parts:
        fitting.lengths(prior, clips[0])
    if "command" in parts:
        commands.of_joints(fitting.lasting(clips[0], 300))
    if "markers" in parts and c3d:
        evidence.markers(prior, c3d, clips[0])
    if "video" in parts:
        evidence.video(motions[0])
    if "losses" in parts:
        evidence.losses(prior, motions[0])
    if "gradients" in parts:
        gradients.memory(prior, poses, fitting.noisy(clips[0]))


if __name__ == "__main__":
    tyro.cli(main)
