"""A prepared corpus: takes on one skeleton at one frame rate, end to end in memory-mapped arrays."""

import dataclasses
import functools
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int

from nrmf_jax.body import contacts, human
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path

FORMAT, VERSION = "nrmf-corpus", 2
_SEATED = 0.85  # leg lengths: a pelvis on a chair is lower than this
_TRAVEL, _TRAVEL_SECONDS = 1.3, 2.0  # metres, in so much time
_ARRAYS = ("rotations", "translation", "contacts", "offsets", "lengths")


@dataclasses.dataclass(frozen=True)
class Corpus:
    """Takes in metres with Y up and the floor at 0. Only human takes have contacts.

    Attributes:
      recorded_fps: The rate at which each take was recorded. A slow one holds less than its frames suggest.
    """

    skeleton: Skeleton
    fps: float
    takes: tuple[str, ...]
    rotations: Float[np.ndarray, "frames joints 4"]
    translation: Float[np.ndarray, "frames 3"]
    contacts: Bool[np.ndarray, "frames contacts"]
    offsets: Float[np.ndarray, "takes joints 3"]
    lengths: Int[np.ndarray, " takes"]
    recorded_fps: tuple[float, ...]

    @property
    def starts(self) -> Int[np.ndarray, " takes"]:
        """Each take's first frame."""
        return np.cumsum(self.lengths) - self.lengths

    @functools.cached_property
    def low_frames(self) -> tuple[Int[np.ndarray, " low"], Float[np.ndarray, " low"]]:
        """The frames in which a human sits, kneels or lies, and how far down the pelvis is in each, from 0 to 1."""
        if not human.is_human(self.skeleton):
            return np.zeros(0, int), np.zeros(0)
        legs = np.linalg.norm(self.offsets[:, human.indices("knee", "ankle")], axis=-1).sum(1) / 2
        depth = 1 - self.translation[:, 1] / np.repeat(_SEATED * legs, self.lengths)
        frames = np.flatnonzero(depth > 0)
        return frames, np.minimum(depth[frames], 1)

    @functools.cached_property
    def travelling_frames(self) -> Int[np.ndarray, " travelling"]:
        """The frames around which the root gets along at a walking pace or faster."""
        reach = max(1, round(_TRAVEL_SECONDS * self.fps / 2))
        take = np.repeat(np.arange(len(self.lengths)), self.lengths)
        distance = np.linalg.norm(self.translation[2 * reach :, ::2] - self.translation[: -2 * reach, ::2], axis=-1)
        return reach + np.flatnonzero((take[2 * reach :] == take[: -2 * reach]) & (distance > _TRAVEL))

    def motion(self, take: int) -> Motion:
        """One take, on its own proportions."""
        frames = slice(self.starts[take], self.starts[take] + self.lengths[take])
        skeleton = self.skeleton.with_offsets(self.offsets[take])
        return Motion(skeleton, self.rotations[frames], self.translation[frames], self.fps)


def build_corpus(takes: Mapping[str, Motion], *, recorded_fps: Sequence[float] = ()) -> Corpus:
    """Join named takes that share a tree and a frame rate, and label their contacts."""
    motions = list(takes.values())
    first = motions[0]
    offsets = np.stack([motion.skeleton.offsets for motion in motions], dtype=np.float32)
    rotations = np.concatenate([motion.rotations for motion in motions], dtype=np.float32)
    translation = np.concatenate([motion.translation for motion in motions], dtype=np.float32)
    lengths = np.array([motion.frames for motion in motions])
    touching = np.zeros((len(rotations), 0), bool)
    if human.is_human(first.skeleton):
        touching = np.concatenate([_contacts(motion) for motion in motions])
    skeleton = first.skeleton.with_offsets(np.median(offsets, 0))
    recorded_fps = tuple(recorded_fps) or (first.fps,) * len(takes)
    return Corpus(skeleton, first.fps, tuple(takes), rotations, translation, touching, offsets, lengths, recorded_fps)


def _contacts(motion: Motion) -> Bool[np.ndarray, "frames contacts"]:
    # Padded to a power of two, so that takes of many lengths share a few compiled programs.
    frames = np.minimum(np.arange(1 << max(motion.frames.bit_length(), 9)), motion.frames - 1)
    rotations, translation = np.asarray(motion.rotations)[frames], np.asarray(motion.translation)[frames]
    joints = Motion(motion.skeleton, rotations, translation, motion.fps).joints()
    return np.asarray(contacts.label_contacts(joints, motion.fps))[: motion.frames]


def save_corpus(corpus: Corpus, folder: str | os.PathLike[str]) -> None:
    """Write a corpus to a new or empty folder."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "fps": corpus.fps,
        "names": corpus.skeleton.names,
        "parents": corpus.skeleton.parents,
        "takes": corpus.takes,
        "recorded_fps": corpus.recorded_fps,
    }
    with atomic_path(folder) as scratch:
        scratch.mkdir()
        (scratch / "corpus.json").write_text(json.dumps(header, indent=1))
        for name in _ARRAYS:
            np.save(scratch / f"{name}.npy", getattr(corpus, name))


def load_corpus(folder: str | os.PathLike[str]) -> Corpus:
    """Open a corpus without reading its frames into memory."""
    folder = Path(folder)
    try:
        header = json.loads((folder / "corpus.json").read_bytes())
        if header["format"] != FORMAT or header["version"] > VERSION:
            raise InputError(f"{folder}: a corpus of a newer or unknown format; upgrade nrmf-jax")
        arrays = {name: np.load(folder / f"{name}.npy", mmap_mode="r") for name in _ARRAYS}
        frames, joints, takes = int(arrays["lengths"].sum()), len(header["names"]), len(header["takes"])
        skeleton = Skeleton(tuple(header["names"]), tuple(header["parents"]), np.zeros((joints, 3), np.float32))
        touching = len(contacts.JOINTS) if human.is_human(skeleton) else 0
        shapes = (frames, joints, 4), (frames, 3), (frames, touching), (takes, joints, 3), (takes,)
        for name, shape in zip(_ARRAYS, shapes, strict=True):
            if arrays[name].shape != shape:
                raise ValueError(f"{name}.npy has shape {arrays[name].shape}, not {shape}")
        skeleton = skeleton.with_offsets(np.median(arrays["offsets"], 0))
        recorded = tuple(map(float, header["recorded_fps"])) if header["version"] > 1 else (header["fps"],) * takes
        if len(recorded) != takes or not all(0 < fps < np.inf for fps in recorded):
            raise ValueError("recorded_fps is not one rate for each take")
        corpus = Corpus(skeleton, header["fps"], tuple(header["takes"]), **arrays, recorded_fps=recorded)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
        raise InputError(f"{folder}: not a readable corpus ({error}); make one with `nrmf prepare`") from error
    return corpus
