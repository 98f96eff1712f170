"""Train the shipped prior. Run it again to go on after an interruption.

    python -m tools.train_shipped DATA WORK --start START.safetensors

DATA holds `cmu` and `exercises`, as docs/training.md describes. WORK gets the corpora, the checkpoints and
`prior.safetensors`.
"""

import dataclasses
import subprocess
import sys
from pathlib import Path

import numpy as np
import tyro

import nrmf_jax
from nrmf_jax.body import human
from nrmf_jax.body.motion import Motion
from nrmf_jax.training.corpus import Corpus, build_corpus, load_corpus, save_corpus

STEPS, BATCH, RATE = 2800, 48, 2e-3
_ARMS = human.indices("collar", "shoulder", "elbow", "wrist")
_STANDING = 0.75  # metres: the least height of the pelvis in a stretch that lends its arms
_CALM = 0.5  # metres: the most that it travels


def main(data: Path, work: Path, /, *, start: Path) -> None:
    """Prepare what WORK lacks, and fine-tune the initialiser of the prior `start` with its denoiser."""
    work.mkdir(parents=True, exist_ok=True)
    cmu = data / "cmu"
    if not (work / "val.corpus").exists():
        nrmf_jax.prepare_corpus([cmu / "val", cmu / "val_more"], work / "val.corpus", up="y")
    if not (work / "cmu.corpus").exists():
        nrmf_jax.prepare_corpus([cmu / "train", cmu / "train_more"], work / "cmu.corpus", up="y", fps_of={"60fps": 60})
    if not (work / "exercises.corpus").exists():
        command = ["fit", str(data / "exercises" / "train"), "-o", str(work / "exercises" / "train"), "--resume"]
        subprocess.run([Path(sys.executable).with_name("nrmf"), *command], check=True)
        nrmf_jax.prepare_corpus(work / "exercises" / "train", work / "exercises.corpus")
    if not (work / "train.corpus").exists():
        save_corpus(
            join(load_corpus(work / "cmu.corpus"), load_corpus(work / "exercises.corpus")), work / "train.corpus"
        )
    nrmf_jax.train_prior(
        work / "train.corpus",
        validation=work / "val.corpus",
        output=work / "prior.safetensors",
        prior=start,
        field_steps=0,
        initialiser_steps=STEPS,
        initialiser_batch=BATCH,
        learning_rate=RATE,
        on_record=lambda record: print(record, flush=True) if "validation" in record else None,
    )


def join(cmu: Corpus, exercises: Corpus) -> Corpus:
    """Both corpora. The exercises get arms from the other, since their own are held up, away from the markers."""
    rng = np.random.default_rng(0)
    takes = {name: cmu.motion(take) for take, name in enumerate(cmu.takes)}
    for take, name in enumerate(exercises.takes):
        takes[f"exercises/{name}"] = _with_other_arms(exercises.motion(take), cmu, rng)
    return build_corpus(takes, recorded_fps=cmu.recorded_fps + exercises.recorded_fps)


def _with_other_arms(motion: Motion, corpus: Corpus, rng: np.random.Generator) -> Motion:
    """With the arms of someone who stands."""
    while True:
        other = corpus.motion(rng.choice(np.flatnonzero(corpus.lengths >= motion.frames)))
        frames = rng.integers(other.frames - motion.frames + 1) + np.arange(motion.frames)
        path = other.translation[frames]
        if path[:, 1].min() > _STANDING and np.ptp(path, axis=0).max() < _CALM:
            rotations = np.array(motion.rotations)
            rotations[:, _ARMS] = other.rotations[frames][:, _ARMS]
            return dataclasses.replace(motion, rotations=rotations)


if __name__ == "__main__":
    tyro.cli(main)
