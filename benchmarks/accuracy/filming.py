"""Real motion as a simulated camera, keypoint detector and mesh regressor would report it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from nrmf_jax.body import human, keypoints
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.camera import Camera, guess_camera
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.posing import world_frames

_LEFT = np.char.startswith(keypoints.NAMES, "left")
_LIMBS = [
    limb & side
    for limb in (keypoints.among("elbow", "wrist"), keypoints.among("knee", "ankle") | keypoints.FEET)
    for side in (_LEFT, ~_LEFT)
]


class Shot(NamedTuple):
    """A motion and what was made of it. The estimates are in the camera's frame, turned so that Y is roughly up."""

    truth: Motion
    camera: Camera
    pixels: np.ndarray  # (frames, 25, 3), with BODY_25's keypoints only
    estimates: Motion


FLIP = np.diag([1.0, -1, -1])  # between a camera's frame and that of the estimates


def shoot(truth: Motion, seed: int) -> Shot:
    """Film a motion with a fixed 1080p camera, from any side and from 0.8 to 2.5 m above the floor."""
    camera = aim_camera(truth, rng := np.random.default_rng(seed), (1920, 1080), 1400)
    return Shot(truth, camera, detect(truth, camera, rng), _regress(truth, camera, rng))


def aim_camera(truth: Motion, rng: np.random.Generator, size: tuple[int, int], focal: float) -> Camera:
    """A random camera that sees the whole path."""
    path = np.asarray(truth.translation, float)
    middle, side = path.mean(0), rng.uniform(0, 2 * np.pi)
    distance = rng.uniform(3, 5) + np.linalg.norm(path - middle, axis=-1).max()
    centre = middle * [1, 0, 1] + [distance * np.sin(side), rng.uniform(0.8, 2.5), distance * np.cos(side)]
    forward = quat.unit(middle - centre)
    right = quat.unit(np.cross(forward, [rng.normal(0, 0.03), 1, rng.normal(0, 0.03)]))
    rotation = np.stack([right, np.cross(forward, right), forward])
    return Camera(matrix=guess_camera(size, focal).matrix, rotation=rotation, translation=-rotation @ centre)


def _drift(rng: np.random.Generator, shape: tuple[int, ...], width: float = 4) -> np.ndarray:
    """Noise of unit variance that lasts about a third of a second."""
    return gaussian_filter1d(rng.normal(size=shape), width, axis=0, mode="wrap") * np.sqrt(2 * np.pi**0.5 * width)


def _spell(rng: np.random.Generator, frames: int, shortest: int, longest: int) -> slice:
    start = rng.integers(frames)
    return slice(start, start + rng.integers(shortest, longest + 1))


def detect(truth: Motion, camera: Camera, rng: np.random.Generator, error: float = 0.01) -> np.ndarray:
    """Per axis, `error` each of bias, drift and jitter; 2% wild points; hidden limbs, swapped legs and empty frames."""
    frames = truth.frames
    points = keypoints.locate(*world_frames(truth), keypoints.PLACES + rng.normal(0, error, (25, 3)))
    scores = rng.uniform(0.55, 0.95, (frames, 25))
    points += error * (_drift(rng, points.shape) + rng.normal(size=points.shape))
    wild = rng.random(scores.shape) < 0.02
    points[wild] += rng.normal(0, 0.15, (wild.sum(), 3))
    scores[wild] *= 0.7
    pixels = np.dstack([camera.project(points), scores])
    for limb in rng.integers(len(_LIMBS), size=3):
        pixels[_spell(rng, frames, 10, 30), _LIMBS[limb]] = 0
    swap = _spell(rng, frames, 2, 6)
    pixels[swap] = pixels[swap][:, np.where(keypoints.LEGS, keypoints.MIRROR, np.arange(25))]
    pixels[_spell(rng, frames, 1, 4)] = 0
    pixels[(rng.random(scores.shape) < 0.03) | keypoints.among("neck", "head_top")] = 0
    return pixels


def _regress(truth: Motion, camera: Camera, rng: np.random.Generator) -> Motion:
    """Per axis, 0.08 rad of drift and 0.04 of jitter; three failures of a limb; and a depth that is 5 cm off."""
    shape, turn = (truth.frames, 22, 3), FLIP @ camera.rotation
    errors = (0.08 * _drift(rng, shape) + 0.04 * rng.normal(size=shape)) * human.per_joint(1, pelvis=0.5)[:, None]
    for joint in rng.choice(human.indices("hip", "knee", "shoulder", "elbow"), 3):
        errors[_spell(rng, truth.frames, 3, 12), joint] += rng.normal(0, 0.5, 3)
    rotations = quat.retract(np.asarray(truth.rotations), errors)
    rotations[:, 0] = quat.multiply(Rotation.from_matrix(turn).as_quat(scalar_first=True), rotations[:, 0])
    path = truth.translation @ turn.T + FLIP @ camera.translation
    path += [0.01, 0.01, 0.05] * (0.8 * _drift(rng, path.shape) + 0.6 * rng.normal(size=path.shape))
    return Motion(truth.skeleton, rotations.astype(np.float32), path.astype(np.float32), truth.fps)
