"""Implausible states with their distance from the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.spatial.transform import Rotation

from nrmf_jax import geometry
from nrmf_jax.prior.model import Prior, State
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.draws import Draws
from nrmf_jax.training.neighbours import Neighbours, inner_frames, read_states

# The range of noise per axis that each field sees, in its own units, and the noise on it as a condition.
_NOISE = ((0.04, 0.6), (0.1, 2.5), (0.1, 4.0))
_CONDITION_NOISE = (0.06, 0.3)
_CHUNK = 1024


class Negatives(NamedTuple):
    """Inputs of one field with their labels. `displacement` leads from the data to the value, in the field's units."""

    inputs: tuple[Float[Array | np.ndarray, "batch joints _"], ...]
    distance: Float[Array | np.ndarray, " batch"]
    displacement: Float[Array | np.ndarray, "batch joints 3"]


def perturbed_negatives(key: PRNGKeyArray, prior: Prior, clean: State) -> tuple[Negatives, ...]:
    """For each field, clean states with noise on all joints or a few, labelled by where they came from."""
    count, joints = clean.pose.shape[:2]
    keys = jax.random.split(key)
    draw, normals = Draws(keys[0], count * (joints + 16)), jax.random.normal(keys[1], (3, count, joints, 3))
    luck, each = draw.uniform(shape=(count, joints, 1)), (count, 1, 1)
    negatives = []
    conditions: list[Array] = []
    for order, (low, high) in enumerate(_NOISE):
        level = draw.log_uniform(low, high, each) * jnp.where(draw.chance(0.04, each), 3, 1)
        pops = jnp.where(luck < 0.1, 0.8 * high + level, 0.3 * level)
        displacement = normals[order] * jnp.where(draw.chance(0.2, each), pops, level)
        value = prior.displace(order, clean[order], displacement)
        if order == 0:
            displacement = -geometry.relative(value, clean.pose)  # the short way round
        negatives.append(Negatives((*conditions, value), geometry.safe_norm(displacement, (1, 2)), displacement))
        if order < 2:
            wobble = normals[order] * draw.uniform(0, _CONDITION_NOISE[order], each)
            conditions.append(prior.displace(order, clean[order], wobble))
    return tuple(negatives)


def draw_queries(
    prior: Prior, corpus: Corpus, order: int, count: int, mixture: tuple[float, ...], rng: np.random.Generator
) -> tuple[State, np.ndarray]:
    """The paper's three kinds of negative, and the frames that they were made from.

    Distance-targeted ones lie at a half-Gaussian distance in a random direction. Swapped ones take the value of
    another frame; a pose, which has no condition to disagree with, takes it for some of its joints. Random ones
    are uniform rotations or very large rates.
    """
    frames = rng.choice(inner_frames(corpus), (2, count))
    clean, other = (read_states(corpus, chosen) for chosen in frames)
    joints = clean.pose.shape[1]
    kind = rng.choice(3, (count, 1, 1), p=mixture)
    direction = rng.normal(size=(count, joints, 3))
    direction /= np.sqrt(np.mean(direction**2, (1, 2), keepdims=True))
    distance = np.abs(rng.normal(0, _NOISE[order][1] / 2, (count, 1, 1)))
    targeted = prior.displace(order, clean[order], jnp.asarray(direction * distance))
    if order:
        swapped, random = np.asarray(other[order]), direction * _NOISE[order][1] * np.asarray(prior.unit(order))
    else:
        swapped = np.where(rng.random((count, joints, 1)) < 0.3, other.pose, clean.pose)
        random = Rotation.random(count * joints, rng).as_quat().reshape(count, joints, 4)
    value = np.select([kind == 0, kind == 1], [targeted, swapped], random).astype(np.float32)
    return State._make((*clean[:order], value, *clean[order + 1 :])), frames[0]


def searched_negatives(
    prior: Prior,
    corpus: Corpus,
    index: Neighbours,
    order: int,
    count: int,
    mixture: tuple[float, ...],
    rng: np.random.Generator,
) -> Negatives:
    """A pool of at least `count` negatives made from `corpus`, each labelled by its nearest neighbour in the index."""
    chunks = []
    for _ in range(0, count, _CHUNK):
        queries, sources = draw_queries(prior, corpus, order, _CHUNK, mixture, rng)
        labels = index.nearest(queries, hints=sources if corpus is index.corpus else None)
        chunks.append(Negatives(tuple(queries[: order + 1]), *labels))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)
