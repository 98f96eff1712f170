"""The nearest state in a corpus: candidates from FAISS, re-ranked by exact distance."""

import functools
from collections.abc import Iterator, Sequence

import faiss
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array, Float, Int

from nrmf_jax import geometry
from nrmf_jax.prior.measures import Metric, joint_weights, measure
from nrmf_jax.prior.model import State, states
from nrmf_jax.training.corpus import Corpus

# What a difference in pose (per radian) and in velocity counts as a condition, against 1 for the value itself.
# Without them a velocity swapped in from any other pose would be at distance 0.
_CONDITION_WEIGHTS = (2.0, 0.7)
_CHUNK = 512


def inner_frames(corpus: Corpus) -> Int[np.ndarray, " states"]:
    """The frames that have a frame of the same take on both sides."""
    inner = np.ones(len(corpus.rotations), bool)
    inner[corpus.starts] = inner[corpus.starts + corpus.lengths - 1] = False
    return np.flatnonzero(inner)


def read_states(corpus: Corpus, frames: Int[np.ndarray, "*batch"]) -> State:
    """The states at inner frames."""
    return _middle_state(corpus.rotations[frames[..., None] + np.arange(-1, 2), 1:], corpus.fps)


def _read_poses(corpus: Corpus, frames: Int[np.ndarray, "*batch"]) -> tuple[np.ndarray]:
    return (corpus.rotations[frames, 1:],)


@jax.jit
def _middle_state(poses: Array, fps: float) -> State:
    return State(*(part[..., 1, :, :] for part in states(poses, fps)))


class Neighbours:
    """An index over the joint space of one field's value and its conditions.

    A query is a `State`, or as much of one as the field sees.
    """

    def __init__(
        self,
        corpus: Corpus,
        order: int,
        spreads: Float[Array, "2 joints"],
        *,
        metric: Metric = "l2",
        candidates: int = 16,
    ) -> None:
        self.corpus, self.frames, self.candidates = corpus, inner_frames(corpus), candidates
        weights = np.array([*_CONDITION_WEIGHTS[:order], 1], np.float32)[:, None]
        scales = weights / np.concatenate([np.ones_like(spreads[:1]), spreads])[: order + 1]
        parents = corpus.skeleton.parents
        self._embed = functools.partial(
            _embed, scales * joint_weights(parents) ** 0.5 if metric == "weighted" else scales
        )
        self._compare = functools.partial(_compare, scales, metric=metric, parents=parents)
        self._read = functools.partial(read_states if order else _read_poses, corpus)

        # Half precision in inverted lists: two gigabytes for four million states.
        lists = int(np.sqrt(len(self.frames)))
        sample = np.concatenate(list(self._vectors(self.frames[:: max(1, lists // 50)])))
        self.index = faiss.index_factory(sample.shape[1], f"IVF{lists},SQfp16" if lists > 100 else "Flat")
        if lists > 100:
            inverted = faiss.extract_index_ivf(self.index)
            inverted.nprobe, inverted.cp.niter = 24, 6
            self.index.train(sample)
        for vectors in self._vectors(self.frames):
            self.index.add(vectors)

    def _vectors(self, frames: np.ndarray) -> Iterator[np.ndarray]:
        for start in range(0, len(frames), _CHUNK):
            chunk = frames[start : start + _CHUNK]
            yield np.asarray(self._embed(self._read(np.resize(chunk, _CHUNK))))[: len(chunk)]

    def nearest(
        self, queries: Sequence, *, hints: Int[np.ndarray, " batch"] | None = None, average: int = 1
    ) -> tuple[Float[Array, " batch"], Float[Array, "batch joints 3"]]:
        """Each query's distance, and its value's displacement from the neighbour's in the field's units.

        `hints` are frames to consider besides the index's candidates. The distance is the mean over the `average`
        nearest.
        """
        found = self.index.search(np.asarray(self._embed(queries)), self.candidates)[1]
        frames = self.frames[np.maximum(found, 0)]
        if hints is not None:
            twice = (average > 1) & (frames == hints[:, None]).any(1)
            frames[:, -1] = np.where(twice, frames[:, -1], hints)
        return self._compare(queries, self._read(frames), average=average)

    def recall(self, queries: Sequence) -> float:
        """The share of queries for which `nearest` finds what brute force does. Hosts share out the frames."""
        exact = np.full(len(queries[0]), np.inf)
        for start in range(0, len(self.frames), _CHUNK)[jax.process_index() :: jax.process_count()]:
            chunk = self._read(np.resize(self.frames[start : start + _CHUNK], _CHUNK)[None])
            exact = np.minimum(exact, self._compare(queries, chunk)[0])
        exact = multihost_utils.process_allgather(exact).min(0)
        return float(np.mean(self.nearest(queries)[0] <= exact * (1 + 1e-4) + 1e-5))


@jax.jit
def _embed(scales: Float[Array, "orders joints"], state: Sequence) -> Float[Array, "batch dimensions"]:
    # For small angles, 6D features are on average 4/3 as far apart in square as the rotations.
    parts = (geometry.to_6d(state[0]) * 0.75**0.5, *state[1 : len(scales)])
    scaled = [part * scale[None, :, None] for part, scale in zip(parts, scales, strict=True)]
    return jnp.concatenate(scaled, -1).reshape(len(state[0]), -1)


@functools.partial(jax.jit, static_argnames=("metric", "parents", "average"))
def _compare(
    scales: Array, queries: Sequence, candidates: Sequence, *, metric: Metric, parents: tuple, average: int = 1
) -> tuple[Array, Array]:
    rates = (query[:, None] - other for query, other in zip(queries[1 : len(scales)], candidates[1:], strict=False))
    parts = (-geometry.relative(queries[0][:, None], candidates[0]), *rates)
    moves = [part * scale[None, None, :, None] for part, scale in zip(parts, scales, strict=True)]
    squares = jnp.concatenate([jnp.sum(move**2, -1) for move in moves], -1)
    distances = measure(metric, squares, parents)
    nearest = distances.min(1) if average == 1 else jnp.sort(distances)[:, :average].mean(1)
    return nearest, moves[-1][jnp.arange(len(distances)), distances.argmin(1)]
