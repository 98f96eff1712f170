"""Random clips from a corpus, chosen by seed and step alone, so that any process can read just its share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax.training.corpus import Corpus

MAX_SPEED = 2.3  # of augmentation: athletes move about twice as fast as CMU's subjects
LOW_SHARE = 0.16  # of training clips that are drawn from sitting, kneeling and lying
_MOST_OVERSAMPLING = 10  # so that a corpus with a few such frames is not swamped by them
_FULL_RATE = 40.0  # frames per second that hold all of a movement's detail


class Clip(NamedTuple):
    """A stretch of one take, whose last frame repeats where `valid` is false."""

    rotations: Float[Array | np.ndarray, "*batch frames joints 4"]
    translation: Float[Array | np.ndarray, "*batch frames 3"]
    contacts: Bool[Array | np.ndarray, "*batch frames contacts"]
    offsets: Float[Array | np.ndarray, "*batch joints 3"]
    valid: Bool[Array | np.ndarray, "*batch frames"]


def source_frames(frames: int) -> int:
    """How many frames to read so that `frames` remain at the highest speed of augmentation."""
    return int(frames * MAX_SPEED) + 2


def sample_clips(
    corpus: Corpus, count: int, frames: int, rng: np.random.Generator, rows: slice = slice(None), *, low: float = 0.0
) -> Clip:
    """Read `rows` of a batch of `count` clips.

    A take's chance grows as the square root of its length: a long take repeats itself, and short ones hold the runs
    and jumps. It is lower for a take that was recorded slowly, which is smoother than life. Up to the share `low` of
    the clips lie around a frame in which a human sits, kneels or lies; the lower the pelvis, the likelier the frame.
    """
    chance = np.sqrt(corpus.lengths, dtype=float) * np.minimum(np.divide(corpus.recorded_fps, _FULL_RATE), 1)
    takes = rng.choice(len(chance), count, p=chance / chance.sum())
    usual = int(frames / MAX_SPEED)
    first = rng.integers(0, np.maximum(corpus.lengths[takes] - usual, 0) + 1)
    if low and len(corpus.low_frames[0]):
        candidates, depths = corpus.low_frames
        middles = rng.choice(candidates, count, p=depths / depths.sum())
        replaced = rng.random(count) < min(low, _MOST_OVERSAMPLING * len(candidates) / len(corpus.translation))
        takes, first = np.where(replaced[None], _around(corpus, middles, usual), (takes, first))
    return _read(corpus, takes[rows], first[rows], frames)


def sample_travelling(corpus: Corpus, count: int, frames: int, rng: np.random.Generator, rows: slice) -> Clip:
    """As `sample_clips`, of walking and running. The corpus must have `travelling_frames`."""
    takes, first = _around(corpus, rng.choice(corpus.travelling_frames, count), int(frames / MAX_SPEED))
    return _read(corpus, takes[rows], first[rows], frames)


def _around(corpus: Corpus, middles: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The takes of these frames, and where in them clips of this length begin that hold the frames."""
    takes = np.searchsorted(corpus.starts, middles, "right") - 1
    return takes, np.maximum(
        np.minimum(middles - corpus.starts[takes] - length // 2, corpus.lengths[takes] - length), 0
    )


def _read(corpus: Corpus, takes: np.ndarray, first: np.ndarray, frames: int) -> Clip:
    lengths, within = corpus.lengths[takes, None], first[:, None] + np.arange(frames)
    index = corpus.starts[takes, None] + np.minimum(within, lengths - 1)
    arrays = (corpus.rotations[index], corpus.translation[index], corpus.contacts[index], corpus.offsets[takes])
    return Clip(*arrays, within < lengths)
