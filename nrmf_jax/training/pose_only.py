"""Training a pose field alone, as Pose-NDF and NRDF do: real poses at distance 0, and a curriculum of others."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import quaternions as quat
from nrmf_jax.prior.measures import Metric, joint_weights, measure
from nrmf_jax.prior.model import Prior
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.field_loss import STATES_PER_CLIP
from nrmf_jax.training.loop import Batches, Budget, Report, Task
from nrmf_jax.training.neighbours import Neighbours
from nrmf_jax.training.recipes import Recipe, Source

_CHUNK = 1024
# As in NRDF's code. At equal weight the median label is 0, and the field sinks to it before it learns anything.
_REAL_WEIGHT = 0.2


class Labelled(NamedTuple):
    """Poses and their distance from the data."""

    pose: Float[np.ndarray | Array, "*batch joints 4"]
    distance: Float[np.ndarray | Array, "*batch"]


def draw_poses(
    source: Source,
    clean: Float[np.ndarray, "batch joints 4"],
    metric: Metric,
    parents: tuple[int, ...],
    rng: np.random.Generator,
) -> Float[np.ndarray, "batch joints 4"]:
    """One implausible pose for each clean one."""
    if source.kind in ("quaternion", "random"):
        noise = source.scale * rng.normal(size=clean.shape)
        return quat.unit(noise + (source.kind == "quaternion") * clean).astype(np.float32)
    draw: dict = {"half-normal": rng.standard_normal, "exponential": rng.standard_exponential, "uniform": rng.random}
    distance = source.scale * np.abs(draw[source.kind](len(clean)))
    direction = rng.normal(size=(*clean.shape[:2], 3))
    length = np.asarray(measure(metric, jnp.asarray(np.sum(direction**2, -1)), parents))
    return quat.retract(clean, direction * (distance / length)[:, None, None]).astype(np.float32)


def label_poses(index: Neighbours, recipe: Recipe, source: Source, count: int, rng: np.random.Generator) -> Labelled:
    """At least `count` poses from one source, with their distance from the nearest in the index."""
    chunks = []
    for _ in range(0, count, _CHUNK):
        frames = rng.choice(index.frames, _CHUNK)
        pose = draw_poses(source, index.corpus.rotations[frames, 1:], recipe.metric, index.corpus.skeleton.parents, rng)
        chunks.append(Labelled(pose, index.nearest((pose,), hints=frames, average=recipe.neighbours)[0]))
    return Labelled(*map(np.concatenate, zip(*chunks, strict=True)))


def read_batch(
    corpus: Corpus,
    pools: Sequence[Labelled],
    mixture: Sequence[float],
    size: int,
    rng: np.random.Generator,
    rows: slice,
) -> Labelled:
    """Rows of as many poses as a clip gives the other recipes: about half of them real, the others from the pools."""
    shape = (size, STATES_PER_CLIP)
    kinds = rng.choice(len(pools) + 1, shape, p=np.r_[np.divide(mixture, 2), 0.5])[rows]
    luck = rng.random(shape)[rows]
    batch = Labelled(corpus.rotations[(luck * len(corpus.rotations)).astype(int), 1:], np.zeros(luck.shape, np.float32))
    for kind, pool in enumerate(pools):
        chosen = (luck[kinds == kind] * len(pool.distance)).astype(int)
        for part, values in zip(batch, pool, strict=True):
            part[kinds == kind] = values[chosen]
    return batch


def pose_loss(prior: Prior, recipe: Recipe, fields: tuple, batch: Labelled, _: PRNGKeyArray) -> dict[str, Array]:
    """The absolute "error" of the distance, and how far the gradient off the data is from unit length."""
    field = dataclasses.replace(prior, fields=fields).distance
    distance, pull_back = jax.vjp(field, batch.pose)
    error = jnp.mean(jnp.where(batch.distance > 0, 1, _REAL_WEIGHT) * jnp.abs(distance - batch.distance))
    if not recipe.eikonal_weight:
        return {"loss": error, "error": error}
    # Length is measured in the labels' own metric. In any other, the true distance would not satisfy this.
    gradient = geometry.riemannian_gradient(batch.pose, *pull_back(jnp.ones_like(distance)))
    slope = geometry.safe_norm(gradient * joint_weights(prior.skeleton.parents)[None, None, :, None] ** -0.5, (2, 3))
    eikonal = jnp.mean((batch.distance > 0) * (slope - 1) ** 2)
    return {"loss": error + recipe.eikonal_weight * eikonal, "error": error, "eikonal": eikonal}


def pose_task(
    prior: Prior, corpus: Corpus, validation: Corpus, recipe: Recipe, budget: Budget, seed: int, report: Report
) -> Task:
    """Search the labels, and set up the training of `prior.fields`."""
    rng = np.random.default_rng(seed)
    index = Neighbours(corpus, 0, prior.statistics.spreads, metric=recipe.metric, candidates=32)
    total = min(recipe.pool, budget.steps * budget.batch * STATES_PER_CLIP // 2)
    shares = np.diff([0, *(stage.until for stage in recipe.stages)]) @ [stage.mixture for stage in recipe.stages]
    counts = np.ceil(total * shares).astype(int)
    pools = [label_poses(index, recipe, *pair, rng) for pair in zip(recipe.sources, counts, strict=True)]
    held_out = [label_poses(index, recipe, source, 1, rng) for source in recipe.sources]
    queries = np.concatenate([pool.pose[: 64 // len(pools)] for pool in held_out])
    report({"task": "neighbours", "field": "pose", "recall": index.recall((queries,))})

    def batches(progress: float) -> Batches:
        mixture = next(stage.mixture for stage in recipe.stages if progress < stage.until)
        return functools.partial(read_batch, corpus, pools, mixture, budget.batch)

    return Task(
        loss=functools.partial(pose_loss, jax.tree.map(np.asarray, prior), recipe),
        batches=batches(0),
        curriculum=batches,
        validation=functools.partial(read_batch, validation, held_out, recipe.stages[-1].mixture, budget.batch),
    )
