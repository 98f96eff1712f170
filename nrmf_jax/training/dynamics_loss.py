"""The examples that the dynamics learn from, their linear parts, and what their flows are trained to minimise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.ndimage import maximum_filter1d

from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.prior.dynamics import HORIZON, LIMIT, Dynamics, Flow, Frames, describe, displacements
from nrmf_jax.prior.model import Prior
from nrmf_jax.training import augment
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.corpus import Corpus

FRAMES = HORIZON + 2
_CHUNK = 1024
_FLIGHT = 0.35  # seconds from the nearest contact, beyond which a body stands on something other than the floor
_KNOCK = 0.35  # at most, as a share of the data's spread
_RECOVERY = 0.8  # the share of a knock to the pose that is undone within the horizon


class FlowExamples(NamedTuple):
    """Whitened coefficients of a first instant, and of what follows an instant that has these features."""

    first: Float[Array | np.ndarray, "examples first"]
    features: Float[Array | np.ndarray, "examples features"]
    next: Float[Array | np.ndarray, "examples next"]


def first_frames(corpus: Corpus) -> Float[np.ndarray, " frames"]:
    """The cumulative chance that an example begins at each frame.

    Short takes hold the walks, runs and jumps, so a take's chance grows only as the fourth root of its length.
    """
    lengths = np.repeat(corpus.lengths, corpus.lengths)
    fits = np.arange(len(lengths)) - np.repeat(corpus.starts, corpus.lengths) + FRAMES <= lengths
    if not fits.any():
        raise InputError(f"a corpus has no take of {FRAMES} frames, which the dynamics need; prepare longer takes")
    grounded = fits & maximum_filter1d(corpus.contacts.any(1), 2 * round(_FLIGHT * corpus.fps) + 1)
    chance = np.cumsum((grounded if grounded.any() else fits) / np.maximum(lengths - FRAMES + 1, FRAMES) ** 0.75)
    return chance / chance[-1]


def measure_dynamics(
    prior: Prior, dynamics: Dynamics, corpus: Corpus, count: int, rng: np.random.Generator
) -> Dynamics:
    """Set all but the flows from `count` examples: the scales, the forecast by least squares, and the two bases."""
    chance = first_frames(corpus)
    chunks = [_read(prior, corpus, chance, rng) for _ in range(0, count, _CHUNK)]
    description, steps = (np.concatenate(part) for part in zip(*chunks, strict=True))
    centre, levers = description.mean(0), _levers(prior.skeleton)
    scale = (np.sqrt(np.mean(((description - centre) * levers) ** 2, (0, 2, 3)))[:, None, None] + 1e-6) / levers
    clean, features, steps = _knock(centre, scale, description, steps, rng)
    inputs = np.pad(features, ((0, 0), (0, 1)), constant_values=1)
    forecast = np.linalg.solve(inputs.T @ inputs + 1e-3 * len(inputs) * np.eye(inputs.shape[1]), inputs.T @ steps)
    first_basis = _principal(clean, len(dynamics.first_basis))
    next_basis = _principal(steps - inputs @ forecast.astype(np.float32), len(dynamics.next_basis))
    arrays = (centre, scale, first_basis, forecast, next_basis)
    return Dynamics(dynamics.flows, *(jax.device_put(array.astype(np.float32)) for array in arrays))


def make_examples(
    prior: Prior, dynamics: Dynamics, corpus: Corpus, count: int, rng: np.random.Generator
) -> FlowExamples:
    """At least `count` random examples."""
    centre, scale, first_basis, forecast, next_basis = map(np.asarray, dynamics[1:])
    chance, chunks = first_frames(corpus), []

    def whiten(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return np.clip(values @ basis.T / np.sum(basis**2, 1), -LIMIT, LIMIT)

    for _ in range(0, count, _CHUNK):
        clean, features, steps = _knock(centre, scale, *_read(prior, corpus, chance, rng), rng)
        surprise = steps - features @ forecast[:-1] - forecast[-1]
        chunks.append((whiten(clean, first_basis), np.arcsinh(features), whiten(surprise, next_basis)))
    return FlowExamples(*(np.concatenate(part) for part in zip(*chunks, strict=True)))


def dynamics_loss(
    dynamics: Dynamics, flows: tuple[Flow, Flow], examples: FlowExamples, key: PRNGKeyArray
) -> dict[str, Float[Array, ""]]:
    """Flow matching: the "loss" to descend, which is also the "error" by which checkpoints are chosen."""
    keys = jax.random.split(key)
    first = _matching(keys[0], flows[0], examples.first, examples.features[:, :0], dynamics.first_basis)
    following = _matching(keys[1], flows[1], examples.next, examples.features, dynamics.next_basis)
    return {"loss": first + following, "error": first + following, "first": first, "next": following}


def _matching(
    key: PRNGKeyArray, flow: Flow, data: Array | np.ndarray, given: Array | np.ndarray, basis: Array
) -> Array:
    noise, weights = jax.random.normal(key, data.shape), np.linalg.norm(basis, axis=1)
    angle = np.float32((np.arange(len(data)) + 0.5) / len(data) * np.pi / 2)  # the batch is in random order
    cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
    miss = flow(cos * data + sin * noise, jnp.asarray(angle), jnp.asarray(given)) - (cos * noise - sin * data)
    return jnp.mean(miss**2 * (weights / weights.mean())[None])


def _read(prior: Prior, corpus: Corpus, chance: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    first = np.searchsorted(chance, rng.random(_CHUNK), "right")
    index, takes = first[:, None] + np.arange(FRAMES), np.searchsorted(corpus.starts, first, "right") - 1
    arrays = (corpus.rotations[index], corpus.translation[index], corpus.contacts[index], corpus.offsets[takes])
    clips = Clip(*arrays, np.ones(index.shape, bool))
    return jax.device_get(_describe(prior.skeleton, prior.statistics.mean_pose, clips, rng.random(_CHUNK) < 0.5))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _describe(skeleton: Skeleton, mean_pose: Array, clip: Clip, flip: Array) -> tuple[Array, Array]:
    """A clip's second frame as it would be on `skeleton`, and the steps after it."""
    if human.is_human(skeleton):
        clip = jax.tree.map(functools.partial(jnp.where, flip), augment.mirror(clip), clip)
    size = jnp.linalg.norm(skeleton.offsets[1:], axis=-1).sum() / jnp.linalg.norm(clip.offsets[1:], axis=-1).sum()
    both = skeleton.with_offsets(jnp.stack([size * clip.offsets, skeleton.offsets]))
    lowest = forward_kinematics(both, clip.rotations[1], jnp.zeros(3))[0][..., 1].min(1)
    frames = Frames(jnp.asarray(clip.rotations), (size * clip.translation).at[:, 1].add(lowest[0] - lowest[1]))
    now = Frames(frames.rotations[:2], frames.translation[:2])
    return describe(mean_pose, now), jnp.diff(displacements(frames)[1:], axis=0)


def _knock(
    centre: np.ndarray, scale: np.ndarray, description: np.ndarray, steps: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Features as they are, the same knocked off course, and steps that lead from there back to the real motion.

    A rollout learns from this to recover from its own errors.
    """
    clean = (description - centre) / scale
    level = _KNOCK * np.maximum(rng.uniform(-0.3, 1, (len(clean), 1, 1, 1)), 0).astype(np.float32)
    knock = level * ((np.roll(clean, 1, 0) - np.roll(clean, 2, 0) + rng.standard_normal(clean.shape, np.float32)) / 2)
    time = np.linspace(0, 1, HORIZON + 1, dtype=np.float32)[:, None, None]
    returning = np.diff(_RECOVERY * time**2 * (2 * time - 3), axis=0) * scale[0] / scale[1]
    braking = np.diff(HORIZON * time * (1 - time) ** 2, axis=0)
    steps = steps / scale[1] + returning * knock[:, :1] + braking * knock[:, 1:]
    return tuple(each.reshape(len(clean), -1) for each in (clean, clean + knock, steps))


def _levers(skeleton: Skeleton) -> Float[np.ndarray, "joints+1 1"]:
    """How much a radian of each joint, and a metre of travel, shows: more for joints that carry more of the body."""
    bones = np.linalg.norm(skeleton.offsets, axis=1) * (np.arange(len(skeleton.names)) > 0)
    carried = (bones @ ancestry(skeleton.parents) - bones) / bones.sum()
    return np.array([*np.sqrt(np.clip(carried, 0.01, 0.35)), 6 / bones.sum()], np.float32)[:, None]


def _principal(values: Float[np.ndarray, "examples n"], count: int) -> Float[np.ndarray, "count n"]:
    """The leading principal directions, each as long as the spread along it."""
    variances, directions = np.linalg.eigh(values.T @ values / len(values))
    return (directions * np.sqrt(np.maximum(variances, 1e-4))).T[::-1][:count]
