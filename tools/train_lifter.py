"""Train the lifter that starts fits to video, on a prepared corpus seen through random cameras and detectors.

python tools/train_lifter.py CORPUS VALIDATION_CORPUS nrmf_jax/assets/lifter.safetensors
"""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tyro
from scipy.spatial.transform import Rotation

from nrmf_jax import geometry, metrics
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.io.lifter_file import save_lifter
from nrmf_jax.prior import precision
from nrmf_jax.prior.lifter import INPUTS, JOINTS, LIMBS, OUTPUTS, POINTS, TAPS, Lifter, look, network
from nrmf_jax.training.augment import vary_body, vary_human
from nrmf_jax.training.batches import Clip, sample_clips
from nrmf_jax.training.corpus import Corpus, load_corpus
from nrmf_jax.training.optimiser import make_optimiser

WIDTH, BLOCKS, BATCH, CHUNK = 256, 4, 1024, 2048
among = keypoints.among
_LEFT = np.char.startswith(keypoints.NAMES, "left")
_SHIN, _FOREARM = among("knee", "ankle") | keypoints.FEET, among("elbow", "wrist")
# Keypoints that go missing together, and how often.
_HIDDEN = (
    (0.55, among("neck", "head_top")),
    (0.3, keypoints.FEET),
    (0.05, among("ankle") | keypoints.FEET),
    (0.05, _SHIN),
    (0.015, keypoints.LEGS),
    (0.15, among("nose", "eye")),
    (0.05, keypoints.FACE),
    *((0.15, among("eye", "ear") & side) for side in (_LEFT, ~_LEFT)),
    *((0.06, limb & side) for limb in (_SHIN, _FOREARM) for side in (_LEFT, ~_LEFT)),
)


class Bodies(NamedTuple):
    """Bodies of the standard size, each about the middle of its trunk."""

    keypoints: np.ndarray  # (bodies, taps, 25, 3)
    joints: np.ndarray  # (bodies, 22, 3)


@jax.jit
@jax.vmap
def _vary(key: jax.Array, clip: Clip, other: Clip) -> Bodies:
    keys = jax.random.split(key, 3)
    clip = vary_body(keys[0], vary_human(keys[1], clip, other))[0]
    offsets = clip.offsets * 2 * LIMBS
    offsets /= jnp.linalg.norm(clip.offsets[human.indices("knee", "ankle", "elbow", "wrist")], axis=-1).sum()
    joints, turns = forward_kinematics(human.SKELETON.with_offsets(offsets), clip.rotations, 0 * clip.translation)
    joints -= joints[:, human.indices("hip", "shoulder")].mean(1, keepdims=True)
    # Detectors disagree about where keypoints are: alike on both sides, and for the whole face at once.
    normal = jax.random.normal(keys[2], (27, 3))
    moved = (normal[:25] + normal[keypoints.MIRROR] * np.array([-1, 1, 1])) * 0.005 * keypoints.VAGUENESS[:, None]
    places = keypoints.PLACES * (1 + 0.12 * normal[25]) + moved + 0.015 * keypoints.FACE[:, None] * normal[26]
    return Bodies(joints[:, keypoints.CARRIERS] + geometry.rotate(turns[:, keypoints.CARRIERS], places), joints[0])


def draw_bodies(corpus: Corpus, count: int, rng: np.random.Generator) -> Bodies:
    """Augmented poses, each with its neighbours in time at a random speed."""

    def chunk() -> Bodies:
        clips = sample_clips(corpus, CHUNK, 31, rng)
        speed = np.exp(rng.normal(0, 0.25, (CHUNK, 1))).clip(0.5, 1.5)
        index = np.arange(CHUNK)[:, None], 15 + np.round(TAPS * speed).astype(int)
        rotations, translation, touching, valid = (a[index] for a in (*clips[:3], clips.valid))
        clips = Clip(rotations, translation, touching, clips.offsets, valid | True)
        keys = jax.random.split(jax.random.key(rng.integers(1 << 31)), CHUNK)
        return _vary(keys, clips, Clip(*(np.roll(part, 1, 0) for part in clips)))

    return Bodies(*map(np.concatenate, zip(*(chunk() for _ in range(count // CHUNK)), strict=True)))


def film(bodies: Bodies, rng: np.random.Generator, normals: np.ndarray) -> tuple[np.ndarray, ...]:
    """A batch of features, with the points and the vertical that they should give. `normals` is noise to reuse."""

    def chance(probability: float | np.ndarray, *shape: int) -> np.ndarray:
        return rng.random((BATCH, *shape), np.float32) < probability

    def log_uniform(low: float, high: float) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), (BATCH, 1, 1))).astype(np.float32)

    chosen = rng.integers(len(bodies.joints), size=BATCH)
    angles = rng.uniform(0, 360, BATCH), rng.normal(10, 15, BATCH).clip(-30, 60), rng.normal(180, 5, BATCH)
    turn = Rotation.from_euler("yxz", np.stack(angles, 1) * [1, -1, 1], degrees=True).as_matrix().astype(np.float32).mT
    points = bodies.keypoints[chosen] @ turn[:, None]
    truth = np.concatenate([bodies.joints[chosen] @ turn, points[:, 0]], 1)

    noise = normals[rng.integers(len(normals) - BATCH) :][:BATCH]
    level = log_uniform(0.004, 0.03)
    points += (np.where(chance(0.012, len(TAPS), 25), np.float32(0.15), level))[..., None] * noise[:, 1:]
    points += 0.7 * level[..., None] * noise[:, :1]
    swapped = chance(0.015, len(TAPS))
    points[swapped] = points[swapped][:, np.where(_SHIN, keypoints.MIRROR, np.arange(25))]
    points[..., 2] += log_uniform(2, 12)

    hidden = chance(np.array([often for often, _ in _HIDDEN]), len(_HIDDEN)) @ np.stack([mask for _, mask in _HIDDEN])
    hidden = (hidden | chance(0.02, 25))[:, None] | chance(log_uniform(0.002, 0.2), len(TAPS), 25)
    hidden |= ((chance(0.06, 1) | chance(0.05, len(TAPS)) | (chance(0.12, 2)[:, (TAPS > 0) * 1])) & (TAPS != 0))[
        ..., None
    ]
    features, axes = look(points / points[..., 2:], ~hidden, np.array([0, -1, 0], np.float32))
    return features, truth @ axes.mT, (turn[:, 1:2] @ axes.mT)[:, 0]


def _loss(lifter: Lifter, features: jax.Array, truth: jax.Array, up: jax.Array) -> jax.Array:
    points, log_spread, guessed_up = network(lifter, features, precision.matmul)
    error = geometry.safe_norm(points - truth)
    calibration = jax.lax.stop_gradient(error) * jnp.exp(-log_spread) + log_spread
    weights = np.where(np.arange(POINTS) < JOINTS, 15, 5)
    return jnp.mean(weights * error + 0.1 * calibration) + geometry.safe_norm(guessed_up - up).mean()


def main(corpus: Path, validation: Path, output: Path, /, steps: int = 4000, bodies: int = 150_000) -> None:
    """Train for `steps` batches, drawn from this many augmented `bodies`."""
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((40 * BATCH, len(TAPS) + 1, 25, 3), np.float32)
    pool = draw_bodies(load_corpus(corpus), bodies, rng)
    features, truth, up = film(draw_bodies(load_corpus(validation), CHUNK, rng), rng, normals)

    def matrix(inputs: int, outputs: int, gain: float = 1.0) -> np.ndarray:
        return rng.normal(0, gain / inputs**0.5, (inputs + 1, outputs)).astype(np.float32)

    blocks = [(matrix(WIDTH, WIDTH), matrix(WIDTH, WIDTH, 0.3)) for _ in range(BLOCKS)]
    lifter = Lifter(matrix(INPUTS, WIDTH), blocks, matrix(WIDTH, OUTPUTS, 0.01))
    optimiser = make_optimiser(8e-3, steps, bfloat16=True)
    state = jax.jit(optimiser.init)(lifter)

    @jax.jit
    def advance(lifter: Lifter, state: optax.OptState, batch: tuple) -> tuple[Lifter, optax.OptState]:
        updates, state = optimiser.update(jax.grad(_loss)(lifter, *batch), state, lifter)
        return optax.apply_updates(lifter, updates), state

    for step in range(1, steps + 1):
        lifter, state = advance(lifter, state, film(pool, rng, normals))
        if step % 250 == 0 or step == steps:
            points, _, guessed = network(jax.device_get(lifter), features)
            errors = [metrics.mpjpe(points[:, :JOINTS], truth[:, :JOINTS], align=a) for a in (None, "procrustes")]
            tilt = np.degrees(np.linalg.norm(guessed - up, axis=-1).mean())
            print(f"{step}: {1e3 * errors[0]:.1f} mm, {1e3 * errors[1]:.1f} aligned; up {tilt:.1f} deg", flush=True)
            save_lifter(lifter, output)


if __name__ == "__main__":
    tyro.cli(main)
