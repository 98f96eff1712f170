"""The loss and the batches of the three fields, the initialiser, the dynamics and the motion field."""

import functools
from typing import Any

import jax
import numpy as np

from nrmf_jax.prior.dynamics import Dynamics
from nrmf_jax.prior.model import ORDERS, Prior
from nrmf_jax.training import dynamics_loss, field_loss, initialiser_loss, motion_loss
from nrmf_jax.training.batches import LOW_SHARE, Clip, sample_clips, sample_travelling, source_frames
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.loop import Budget, Report, Task
from nrmf_jax.training.negatives import Negatives, draw_queries, searched_negatives
from nrmf_jax.training.neighbours import Neighbours
from nrmf_jax.training.recipes import Recipe

_STEERED_SHARE, _STEERED_FROM = 0.25, 5 / 14  # of the clips, and of the run


def field_task(
    prior: Prior, corpus: Corpus, validation: Corpus, recipe: Recipe, budget: Budget, seed: int, report: Report
) -> Task:
    """Search the labels, and set up the training of the fields and the heads."""
    per_clip = max(1, round(field_loss.STATES_PER_CLIP * recipe.searched))
    size = min(recipe.pool, budget.steps * budget.batch * per_clip)
    # Where every negative is searched, the validation motion has no other way into the error.
    unseen = validation if recipe.searched == 1 else corpus

    def search(order: int) -> tuple[Negatives, Negatives]:
        """The index is large, and is freed on return."""
        rng = np.random.default_rng([seed, order])
        index = Neighbours(corpus, order, prior.statistics.spreads, metric=recipe.metric)
        pool = searched_negatives(prior, corpus, index, order, size, recipe.mixture, rng)
        held_out = searched_negatives(prior, unseen, index, order, 1, recipe.mixture, rng)
        recall = index.recall(draw_queries(prior, corpus, order, 64, recipe.mixture, rng)[0])
        report({"task": "neighbours", "field": ORDERS[order], "recall": recall})
        return pool, held_out

    def batches(corpus: Corpus, pools: tuple[Negatives, ...], rng: np.random.Generator, rows: slice) -> Any:
        clips = sample_clips(corpus, budget.batch, source_frames(field_loss.FRAMES), rng, rows, low=LOW_SHARE)
        chosen = rng.integers(len(pools[0].distance), size=(budget.batch, per_clip))[rows].ravel()
        return clips, jax.tree.map(lambda array: array[chosen], pools)

    pools, held_out = zip(*map(search, range(len(ORDERS))), strict=True)
    return Task(
        loss=functools.partial(field_loss.field_loss, jax.tree.map(np.asarray, prior), recipe),
        batches=functools.partial(batches, corpus, pools),
        validation=functools.partial(batches, validation, held_out),
    )


def initialiser_task(corpus: Corpus, validation: Corpus, budget: Budget) -> Task:
    """Set up the training of the initialiser.

    Inventing steps is the hardest thing to learn, so later in the run some clips are walks that show little but a path.
    """
    frames = source_frames(initialiser_loss.FRAMES)

    def batches(corpus: Corpus, share: float, rng: np.random.Generator, rows: slice) -> tuple[Clip, np.ndarray]:
        clips = sample_clips(corpus, budget.batch, frames, rng, rows, low=LOW_SHARE)
        if not share or not len(corpus.travelling_frames):
            return clips, np.zeros(len(clips.valid), bool)
        steered = (rng.random(budget.batch) < share)[rows]
        for usual, travelling in zip(clips, sample_travelling(corpus, budget.batch, frames, rng, rows), strict=True):
            np.asarray(usual)[steered] = travelling[steered]
        return clips, steered

    return Task(
        loss=initialiser_loss.initialiser_loss,
        examples=initialiser_loss.make_examples,
        batches=functools.partial(batches, corpus, 0.0),
        validation=functools.partial(batches, validation, 0.0),
        curriculum=lambda done: functools.partial(batches, corpus, _STEERED_SHARE * (done >= _STEERED_FROM)),
    )


def motion_task(prior: Prior, corpus: Corpus, validation: Corpus, budget: Budget) -> Task:
    """Set up the training of the motion field's energy, or of its judge."""
    judging = budget.part == "judge"
    shares = motion_loss.JUDGE_FAULTS if judging else motion_loss.ENERGY_FAULTS
    skeleton, mean_pose = jax.device_get((prior.skeleton, prior.statistics.mean_pose))
    loss = functools.partial(motion_loss.judge_loss if judging else motion_loss.energy_loss, mean_pose)
    examples = functools.partial(motion_loss.make_examples, shares, skeleton)
    batches, held_out = (
        functools.partial(sample_clips, each, budget.batch, source_frames(motion_loss.FRAMES), low=LOW_SHARE)
        for each in (corpus, validation)
    )
    return Task(loss=loss, examples=examples, batches=batches, validation=held_out)


def dynamics_examples(budget: Budget) -> int:
    """How many examples the dynamics train on."""
    return min(1 << 18, budget.steps * budget.batch)


def dynamics_task(
    prior: Prior, dynamics: Dynamics, corpus: Corpus, validation: Corpus, budget: Budget, rng: np.random.Generator
) -> Task:
    """Make the examples, and set up the training of `dynamics.flows`."""
    size = dynamics_examples(budget)
    pool = dynamics_loss.make_examples(prior, dynamics, corpus, size, rng)
    held_out = dynamics_loss.make_examples(prior, dynamics, validation, -(-size // 32), rng)

    def batches(pool: dynamics_loss.FlowExamples, rng: np.random.Generator, rows: slice) -> Any:
        chosen = rng.integers(len(pool.first), size=budget.batch)[rows]
        return jax.tree.map(lambda array: array[chosen], pool)

    return Task(
        loss=functools.partial(dynamics_loss.dynamics_loss, jax.tree.map(np.asarray, dynamics)),
        batches=functools.partial(batches, pool),
        validation=functools.partial(batches, held_out),
    )
