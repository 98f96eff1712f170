"""The lifter's examples: true bodies of the standard size in a camera's frame, and a detector's errors on them."""

from typing import NamedTuple

import faiss
import jax
import numpy as np
from jaxtyping import Float, Int

from nrmf_jax.body import human, keypoints
from nrmf_jax.body.keypoints import among
from nrmf_jax.body.layouts import SCORE, from_layout
from nrmf_jax.prior.lifter import FLIP, JOINTS, LIMBS, MIRROR, TAPS, Seen
from tools.lifter.film import FRAMES, STRIDE, Filmed

_LEFT = np.char.startswith(keypoints.NAMES, "left")
_SHIN, _FOREARM = among("knee", "ankle") | keypoints.FEET, among("elbow", "wrist")
_LIKE = 4  # filmed poses from which a pose may borrow its errors
# Keypoints that other detectors leave out together, and how often.
_HIDDEN = (
    (0.55, among("neck", "head_top")),
    (0.3, keypoints.FEET),
    (0.05, among("ankle") | keypoints.FEET),
    (0.05, _SHIN),
    (0.015, keypoints.LEGS),
    (0.15, among("nose", "eye")),
    (0.08, keypoints.FACE),
    *((0.15, among("eye", "ear") & side) for side in (_LEFT, ~_LEFT)),
    *((0.06, limb & side) for limb in (_SHIN, _FOREARM) for side in (_LEFT, ~_LEFT)),
)
_NORMALS = np.random.default_rng(0).standard_normal((1 << 14, len(TAPS) + 2, 25, 3), np.float32)  # reused, for speed


class Batch(NamedTuple):
    """What the lifter is shown at each tap, and what it should say."""

    seen: Seen
    points: Float[np.ndarray, "batch 47 3"]
    up: Float[np.ndarray, "batch 3"]


class Frames(NamedTuple):
    """Clips end to end, or a batch of their taps.

    Attributes:
      points: The true joints and keypoints.
      errors: Metres across the line of sight in the image, the score, and metres in space. Zeros where none was seen.
      valid: False for a tap outside its clip.
    """

    points: Float[np.ndarray, "*rows 47 3"]
    errors: Float[np.ndarray, "*rows 25 6"]
    up: Float[np.ndarray, "*rows 3"]
    valid: np.ndarray

    @property
    def found(self) -> Int[np.ndarray, " rows"]:
        """The frames in which the detector found the person."""
        return np.flatnonzero(self.errors.any((1, 2)))

    def taps(self, rows: Int[np.ndarray, " batch"]) -> "Frames":
        """These frames, each with its neighbours."""
        wanted = rows[:, None] + TAPS // STRIDE
        valid = wanted // FRAMES == rows[:, None] // FRAMES
        return Frames(*(each[np.where(valid, wanted, rows[:, None])] for each in self[:3]), valid)

    def examples(self, *, pixels: np.ndarray | None = None) -> Batch:
        """Of a batch of taps, as BlazePose saw them; or with these errors in the image alone, NaN where unseen."""
        true, scores = self.points[:, :, JOINTS:], self.errors[..., SCORE] * self.valid[..., None]
        if pixels is not None:
            shown, scores = np.isfinite(pixels[..., :1]) & self.valid[..., None, None], 0 * scores
        else:
            shown, pixels = scores[..., None] > 0, self.errors[..., :SCORE]
        rays = np.concatenate([true[..., :2] + pixels, true[..., 2:]], -1) / true[..., 2:]
        world = (_from_hips(true) + self.errors[..., SCORE + 1 :]) * (scores[..., None] > 0)
        middle = self.points[:, 0, human.indices("hip", "shoulder")].mean(1, keepdims=True)
        return Batch(Seen(np.where(shown, rays, 0), world, scores), self.points[:, 0] - middle, self.up[:, 0])


def of_filmed(filmed: Filmed) -> Frames:
    """With every body scaled about the camera to the standard size."""
    joints, matrices, up, landmarks = (each.reshape(-1, *each.shape[2:]) for each in filmed)
    ends = human.indices("knee", "ankle", "elbow", "wrist")
    size = np.linalg.norm(joints[:, ends] - joints[:, np.array(human.PARENTS)[ends]], axis=-1).sum(1) / (2 * LIMBS)
    joints = joints / size[:, None, None]
    true, seen = keypoints.locate(joints, matrices), from_layout(landmarks, "mediapipe33", score=SCORE)
    image, scores, world = np.split(seen, [SCORE, SCORE + 1], -1)
    errors = np.concatenate([image * true[..., 2:] - true[..., :2], scores, world - _from_hips(true)], -1)
    return Frames(np.concatenate([joints, true], 1), np.float32(errors * (scores > 0)), up, np.ones(len(up), bool))


class Pool(NamedTuple):
    """Frames that were never filmed, and for each the filmed ones that are most like it as the camera sees them."""

    filmed: Frames
    others: Frames
    like: Int[np.ndarray, "others like"]

    @classmethod
    def of(cls, filmed: Frames, others: Frames) -> "Pool":
        """Search them."""
        known, new = (
            _from_hips(each.points[:, JOINTS:])[:, keypoints.AT_JOINTS | among("nose")].reshape(len(each.up), -1)
            for each in (filmed, others)
        )
        return cls(filmed, others, (found := filmed.found)[faiss.knn(new, known[found], _LIKE)[1]])

    def borrow(self, count: int, rng: np.random.Generator) -> Frames:
        """A batch of taps, with the errors that the detector made on a like pose."""
        rows = rng.integers(len(self.like), size=count)
        lent = self.filmed.taps(self.like[rows, rng.integers(_LIKE, size=count)])
        return self.others.taps(rows)._replace(errors=lent.errors)


def only(batch: Batch, modes: str | np.ndarray) -> Batch:
    """Without the landmarks in the image where the mode is "3D", and without those in space where it is "2D"."""
    modes, (rays, world, scores) = np.reshape(modes, (-1, 1, 1, 1)), batch.seen
    return batch._replace(seen=Seen(rays * (modes != "3D"), world * (modes != "2D"), scores))


def thin(batch: Batch, rng: np.random.Generator) -> Batch:
    """Some are photos, and some have lost their visibility."""
    (rays, world, scores), luck = batch.seen, rng.random((2, len(batch.up), 1))
    kept = ((luck[0] > 0.04) | (TAPS == 0))[..., None]
    scores = np.where(luck[1, ..., None] < 0.06, np.sign(scores), scores)
    return batch._replace(seen=Seen(rays * kept[..., None], world * kept[..., None], scores * kept))


def simulate(taps: Frames, rng: np.random.Generator) -> Batch:
    """As another detector would see them: jitter, wild points, gaps, swapped shins, and errors that last."""
    count = len(taps.up)

    def chance(probability: float | np.ndarray, *shape: int) -> np.ndarray:
        return rng.random((count, *shape), np.float32) < probability

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, 1, 1))).astype(np.float32)

    noise, level = _NORMALS[rng.integers(len(_NORMALS) - count) :][:count, ..., :2], log_uniform(0.003, 0.025)
    errors = np.where(chance(0.012, len(TAPS), 25), np.float32(0.15), level)[..., None] * noise[:, 2:]
    errors += (log_uniform(0.002, 0.018) * keypoints.VAGUENESS)[..., None] * noise[:, :1]
    errors += 0.012 * keypoints.FACE[:, None] * noise[:, 1:2, :1]
    errors += (chance(0.4, 1, 1) * log_uniform(0.15, 0.7))[..., None] * taps.errors[..., :SCORE]
    true, swapped = taps.points[:, :, JOINTS:, :2], chance(0.015, len(TAPS))
    errors[swapped] += true[swapped][:, keypoints.swapped(_SHIN)] - true[swapped]

    hidden = chance(np.array([often for often, _ in _HIDDEN]), len(_HIDDEN)) @ np.stack([mask for _, mask in _HIDDEN])
    hidden = (hidden | chance(0.02, 25))[:, None] | chance(log_uniform(0.002, 0.2), len(TAPS), 25)
    hidden |= ((chance(0.08, 1) | chance(0.04, len(TAPS))) & (TAPS != 0))[..., None]
    return taps.examples(pixels=np.where(hidden[..., None], np.float32(np.nan), errors))


def mirror_half(batch: Batch, rng: np.random.Generator) -> Batch:
    """A random half of the rows in a mirror."""
    rows = np.flatnonzero(rng.random(len(batch.up)) < 0.5)
    seen, points, up = jax.tree.map(lambda leaf: leaf[rows], batch)
    for whole, part in zip(
        (*batch.seen, *batch[1:]), (*seen.mirrored(), points[:, MIRROR] * FLIP, up * FLIP), strict=True
    ):
        whole[rows] = part
    return jax.tree.map(np.float32, batch)


def _from_hips(points: Float[np.ndarray, "*batch 25 3"]) -> Float[np.ndarray, "*batch 25 3"]:
    return points - points[..., among("hip"), :].mean(-2, keepdims=True)
