"""Film the body playing a corpus under random looks, cameras, crops and occlusion, and keep what BlazePose saw.

python -m tools.lifter.film CORPUS FOLDER --batches 100
"""

from pathlib import Path
from typing import NamedTuple

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import tyro
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from nrmf_jax import geometry, load_body
from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.model import BodyModel
from nrmf_jax.detect.blazepose import LANDMARKS, BlazePose, Region
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.detector_files import load_networks
from nrmf_jax.training.augment import straighten_knees, vary_body, vary_human
from nrmf_jax.training.batches import Clip, sample_clips
from nrmf_jax.training.corpus import Corpus, load_corpus
from tools.lifter import studio

FRAMES, STRIDE = 9, 5  # a detector errs alike in neighbouring frames, so a clip has few, a sixth of a second apart
BATCH = 64
_CANVAS = 336  # pixels
_BLURRED, _CROPPED, _OCCLUDED, _CROWDED = 0.5, 0.1, 0.1, 0.04  # chances
_LOW, _WALKING_ALONG = 0.15, 0.25  # the shares of clips on or near the floor, and of cameras that travel


class Bodies(NamedTuple):
    """Clips of `FRAMES` frames, in the world."""

    joints: Float[np.ndarray, "*clips frames 22 3"]
    matrices: Float[np.ndarray, "*clips frames 22 3 3"]
    offsets: Float[np.ndarray, "*clips 22 3"]


class Filmed(NamedTuple):
    """The truth in each frame's camera, and the detector's landmarks with (x / z, y / z) for pixels, or zeros."""

    joints: Float[np.ndarray, "*clips frames 22 3"]
    matrices: Float[np.ndarray, "*clips frames 22 3 3"]
    up: Float[np.ndarray, "*clips frames 3"]
    landmarks: Float[np.ndarray, "*clips frames 33 6"]


@jax.jit
@jax.vmap
def _vary(key: jax.Array, clip: Clip, other: Clip) -> tuple[jax.Array, ...]:
    keys = jax.random.split(key, 3)
    clip = vary_body(keys[0], vary_human(keys[1], straighten_knees(keys[2], clip), other))
    joints, turns = forward_kinematics(human.SKELETON.with_offsets(clip.offsets), clip.rotations, clip.translation)
    return joints, geometry.to_matrix(turns), jnp.asarray(clip.offsets)


def draw_bodies(corpus: Corpus, count: int, rng: np.random.Generator) -> Bodies:
    """Augmented clips at random speeds."""

    def batch() -> tuple[jax.Array, ...]:
        clips = sample_clips(corpus, BATCH, 2 * FRAMES * STRIDE, rng, low=_LOW)
        speed = np.exp(rng.normal(0, 0.25, (BATCH, 1))).clip(0.5, 1.8)
        index = np.arange(BATCH)[:, None], np.round(STRIDE * np.arange(FRAMES) * speed).astype(int)
        clips = Clip(*(each[index] for each in clips[:3]), clips.offsets, np.ones((BATCH, FRAMES), bool))
        keys = jax.random.split(jax.random.key(rng.integers(1 << 31)), BATCH)
        return _vary(keys, clips, Clip(*(np.roll(part, 1, 0) for part in clips)))

    return Bodies(*map(np.concatenate, zip(*(batch() for _ in range(count // BATCH)), strict=True)))


def in_cameras(bodies: Bodies, rng: np.random.Generator) -> Filmed:
    """Each clip from a random camera that pans after the hips or goes along with them, with no landmarks yet."""
    count, hips = len(bodies.joints), bodies.joints[:, :, human.indices("hip")].mean(2)
    around, above = rng.uniform(0, 2 * np.pi, count), np.radians(rng.normal(9, 15, count).clip(-22, 55))
    away = np.stack([np.cos(around) * np.cos(above), np.sin(above), np.sin(around) * np.cos(above)], -1)
    reach = np.linalg.norm(hips - hips.mean(1, keepdims=True), axis=-1).max(1)
    centres = hips.mean(1) + away * np.maximum(np.exp(rng.uniform(0.7, 2.2, count)), reach + 1.7)[:, None]
    travel = (hips - hips.mean(1, keepdims=True)) * [1, 0, 1] * (rng.random((count, 1, 1)) < _WALKING_ALONG)
    centres = centres[:, None] + travel
    forward = hips - centres
    right = np.cross(forward, [0, 1, 0])
    axes = np.stack([right, np.cross(forward, right), forward], -2)
    roll = Rotation.from_rotvec(np.outer(rng.normal(0, 0.05, count), [0, 0, 1])).as_matrix()
    axes = np.float32(roll[:, None] @ (axes / np.linalg.norm(axes, axis=-1, keepdims=True)))
    joints = np.float32(bodies.joints - centres[:, :, None]) @ axes.mT
    return Filmed(
        joints, axes[:, :, None] @ bodies.matrices, axes[..., 1], np.zeros((count, FRAMES, LANDMARKS, 6), "f")
    )


def film(clip: Filmed, offsets: np.ndarray, body: BodyModel, detector: BlazePose, rng: np.random.Generator) -> None:
    """Fill in one clip's landmarks."""
    skeleton, middle = human.SKELETON.with_offsets(offsets), _CANVAS / 2 * (1 + 1j)
    actor, room = studio.dress(body, skeleton, rng), studio.room(_CANVAS, _CANVAS, rng)
    metre = np.exp(rng.uniform(np.log(55), np.log(135)))  # pixels
    focal = metre * clip.joints[:, 0, 2].mean()
    blur, grain = rng.uniform(0.3, 1.3) if rng.random() < _BLURRED else 0.3, rng.uniform(0, 6)
    noise = np.abs(rng.normal(0, grain, room.shape)).astype(np.uint8)

    kept = np.array([[0, _CANVAS], [0, _CANVAS]])  # rows and columns
    if rng.random() < _CROPPED:
        axis, end = (0, 1) if rng.random() < 0.6 else rng.integers(2, size=2)
        kept[axis, end] = _CANVAS / 2 + metre * (2 * end - 1) * rng.uniform(
            *[[(0.5, 0.8), (0, 0.9)], [(0.1, 0.4)] * 2][axis][end]
        )
    corner = _CANVAS / 2 + metre * rng.normal([0, 0.45], 0.35)
    box = corner + metre * rng.uniform(0.1, 0.45, 2) * [[-1], [1]] if rng.random() < _OCCLUDED else None
    other = studio.dress(body, skeleton, rng) if rng.random() < _CROWDED else None
    aside, paint = rng.choice([-1, 1]) * rng.uniform(0.25, 0.9), rng.uniform(0, 255, 3).tolist()

    for frame, (joints, matrices) in enumerate(zip(clip.joints, clip.matrices, strict=True)):
        picture = room.copy()
        if other is not None:
            behind = other.pose(clip.joints[~frame], clip.matrices[~frame]) + np.array([aside, 0, 1])
            studio.draw(picture, other, behind, focal)
        studio.draw(picture, actor, vertices := actor.pose(joints, matrices), focal)
        if box is not None:
            cv2.rectangle(picture, *map(tuple, box.astype(int).tolist()), paint, -1)
        picture = cv2.add(cv2.GaussianBlur(picture, (5, 5), blur), noise)[slice(*kept[0]), slice(*kept[1])]
        origin = middle - complex(*kept[::-1, 0])
        if sighting := detector.read(picture, _region(joints, vertices, focal, origin, rng)):
            clip.landmarks[frame] = sighting.landmarks
            clip.landmarks[frame, :, :2] = (sighting.landmarks[:, :2] - [origin.real, origin.imag]) / focal


def _region(
    joints: np.ndarray, vertices: np.ndarray, focal: float, origin: complex, rng: np.random.Generator
) -> Region:
    """About where the detector would look if it had seen the frame before."""
    joints, outline = (focal * (each[:, :2] / each[:, 2:]) @ [1, 1j] for each in (joints, vertices[::16]))
    hips, neck = joints[human.indices("hip")].mean(), joints[human.indices("shoulder")].mean()
    radius, slip = np.abs(outline - hips).max(), rng.normal(0, 1, (2, 2)) @ [1, 1j]
    along = np.exp(1j * np.angle(neck - hips) + 0.05 * slip[0])
    hips += origin + 0.025 * radius * slip[1]
    return Region.around(hips, hips + radius * along)


def read_filmed(folder: Path) -> Filmed:
    """All the batches in a folder."""
    batches = [np.load(file) for file in sorted(folder.glob("[0-9]*.npz"))]
    return Filmed(*(np.concatenate([batch[name] for batch in batches], dtype="f") for name in Filmed._fields))


def main(corpus: Path, folder: Path, /, batches: int = 100) -> None:
    """Write a file for each batch of 64 clips. Those that are there already are kept."""
    cv2.setNumThreads(1)
    takes, body, detector = load_corpus(corpus), load_body(), BlazePose(load_networks())
    for number in range(batches):
        if (file := folder / f"{number:05}.npz").exists():
            continue
        rng = np.random.default_rng(number)
        bodies = draw_bodies(takes, BATCH, rng)
        filmed = in_cameras(bodies, rng)
        for *clip, offsets in zip(*filmed, bodies.offsets, strict=True):
            film(Filmed(*clip), offsets, body, detector, rng)
        with atomic_path(file) as scratch:
            np.savez(scratch, **filmed._asdict())
        print(f"{file}: the person found in {filmed.landmarks.any((2, 3)).mean():.0%} of the frames", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
