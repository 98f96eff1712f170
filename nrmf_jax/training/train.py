"""From a corpus to a prior."""

import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from nrmf_jax.body import human
from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.prior.dynamics import Dynamics, init_dynamics
from nrmf_jax.prior.initialiser import Initialiser
from nrmf_jax.prior.model import ORDERS, Prior, PriorConfig, init_prior
from nrmf_jax.training import dynamics_loss, field_loss, initialiser_loss
from nrmf_jax.training.batches import sample_clips, source_frames
from nrmf_jax.training.calibration import calibrate, measure_scales
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.loop import CHECKPOINT_VERSION, Report, Task, descend
from nrmf_jax.training.negatives import Negatives, draw_queries, searched_negatives
from nrmf_jax.training.neighbours import Neighbours, inner_frames
from nrmf_jax.training.pose_only import pose_task
from nrmf_jax.training.recipes import RECIPES, Recipe


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """How long and how fast to train. Batches count clips, over all devices."""

    field_steps: int
    initialiser_steps: int
    field_batch: int = 256
    initialiser_batch: int = 48
    initialiser_width: int = 224
    dynamics_steps: int = 0
    dynamics_batch: int = 1024
    dynamics_width: int = 224
    rate: float = 4e-3
    seed: int = 0
    bfloat16: bool = False


def train(
    corpus: Corpus,
    validation: Corpus,
    schedule: Schedule,
    *,
    recipe: Recipe = RECIPES["default"],
    start: Prior | None = None,
    folder: Path | None = None,
    report: Report = lambda record: None,
) -> Prior:
    """Train the fields and heads, then for humans the initialiser, then the dynamics, and calibrate the result.

    Args:
      corpus: Training motion.
      validation: Motion that chooses the best checkpoints and sets the percentiles.
      schedule: A part that gets no steps stays as it is in `start`.
      recipe: How to train the fields.
      start: A prior to fine-tune.
      folder: Where to keep checkpoints and curves. A run that finds its own there goes on from them.
      report: Called with a record after each step.
    """
    _check(corpus, validation, schedule, recipe, start)
    if folder is not None:
        _claim(folder, corpus, schedule, recipe, start)
    rules: dict[str, Any] = {name: getattr(recipe, name) for name in ("fields", "metric", "projection", "step_size")}
    config = PriorConfig(fps=corpus.fps, **rules)
    prior = start or measure_scales(init_prior(config, corpus.skeleton, seed=schedule.seed), corpus)
    run = functools.partial(descend, seed=schedule.seed, bfloat16=schedule.bfloat16, folder=folder, report=report)

    if schedule.field_steps and len(recipe.fields) == 1:
        budget: dict[str, Any] = {"size": schedule.field_batch, "steps": schedule.field_steps, "rate": schedule.rate}
        task = pose_task(prior, corpus, validation, recipe, report, seed=schedule.seed, **budget)
        prior = dataclasses.replace(prior, fields=run(prior.fields, task))
    elif schedule.field_steps:
        fields, heads = run(
            (prior.fields, prior.heads), _field_task(prior, corpus, validation, schedule, recipe, report)
        )
        prior = dataclasses.replace(prior, fields=fields, heads=heads)
    if schedule.field_steps or not prior.config.calibrated:
        augmented = bool(schedule.field_steps) and recipe.augment and human.is_human(corpus.skeleton)
        prior = calibrate(prior, validation, other_rigs=augmented)
    if schedule.initialiser_steps and human.is_human(corpus.skeleton):
        width = prior.config.initialiser_width or schedule.initialiser_width
        network = prior.initialiser or Initialiser(width, rngs=nnx.Rngs(schedule.seed))
        network = run(network, _initialiser_task(corpus, validation, schedule))
        config = dataclasses.replace(prior.config, initialiser_width=width)
        prior = dataclasses.replace(prior, config=config, initialiser=network)
    if schedule.dynamics_steps:
        dynamics, task = _dynamics_task(prior, corpus, validation, schedule)
        dynamics = dynamics._replace(flows=run(dynamics.flows, task))
        width = prior.config.dynamics_width or schedule.dynamics_width
        config = dataclasses.replace(prior.config, dynamics_width=width)
        prior = dataclasses.replace(prior, config=config, dynamics=dynamics)
    return prior


def _field_task(
    prior: Prior, corpus: Corpus, validation: Corpus, schedule: Schedule, recipe: Recipe, report: Report
) -> Task:
    pools, held_out = [], []
    per_clip = max(1, round(field_loss.STATES_PER_CLIP * recipe.searched))
    for order, name in enumerate(ORDERS):
        rng = np.random.default_rng([schedule.seed, order])
        index = Neighbours(corpus, order, prior.statistics.spreads, metric=recipe.metric)
        size = min(recipe.pool, schedule.field_steps * schedule.field_batch * per_clip)
        pools.append(searched_negatives(prior, index, order, size, recipe.mixture, rng))
        held_out.append(searched_negatives(prior, index, order, 1, recipe.mixture, rng))
        recall = index.recall(draw_queries(prior, index, order, 64, recipe.mixture, rng)[0])
        report({"task": "neighbours", "field": name, "recall": recall})

    def batches(corpus: Corpus, pools: list[Negatives], rng: np.random.Generator, rows: slice) -> Any:
        clips = sample_clips(corpus, schedule.field_batch, source_frames(field_loss.FRAMES), rng, rows)
        chosen = rng.integers(len(pools[0].distance), size=(schedule.field_batch, per_clip))[rows].ravel()
        return clips, jax.tree.map(lambda array: array[chosen], tuple(pools))

    return Task(
        name="fields",
        loss=functools.partial(field_loss.field_loss, jax.tree.map(np.asarray, prior), recipe),
        batches=functools.partial(batches, corpus, pools),
        validation=functools.partial(batches, validation, held_out),
        batch_size=schedule.field_batch,
        steps=schedule.field_steps,
        rate=schedule.rate,
    )


def _initialiser_task(corpus: Corpus, validation: Corpus, schedule: Schedule) -> Task:
    size, frames = schedule.initialiser_batch, source_frames(initialiser_loss.FRAMES)
    return Task(
        name="initialiser",
        loss=initialiser_loss.initialiser_loss,
        batches=functools.partial(sample_clips, corpus, size, frames),
        validation=functools.partial(sample_clips, validation, size, frames),
        batch_size=size,
        steps=schedule.initialiser_steps,
        rate=schedule.rate,
    )


def _dynamics_task(prior: Prior, corpus: Corpus, validation: Corpus, schedule: Schedule) -> tuple[Dynamics, Task]:
    rng, dynamics = np.random.default_rng(schedule.seed), prior.dynamics
    size = min(1 << 18, schedule.dynamics_steps * schedule.dynamics_batch)
    if dynamics is None:
        dynamics = init_dynamics(len(prior.skeleton.names), schedule.dynamics_width, rngs=nnx.Rngs(schedule.seed))
        dynamics = dynamics_loss.measure_dynamics(prior, dynamics, corpus, -(-size // 8), rng)
    pool = dynamics_loss.make_examples(prior, dynamics, corpus, size, rng)
    held_out = dynamics_loss.make_examples(prior, dynamics, validation, -(-size // 32), rng)

    def batches(pool: dynamics_loss.Examples, rng: np.random.Generator, rows: slice) -> Any:
        chosen = rng.integers(len(pool.first), size=schedule.dynamics_batch)[rows]
        return jax.tree.map(lambda array: array[chosen], pool)

    return dynamics, Task(
        name="dynamics",
        loss=functools.partial(dynamics_loss.dynamics_loss, jax.tree.map(np.asarray, dynamics)),
        batches=functools.partial(batches, pool),
        validation=functools.partial(batches, held_out),
        batch_size=schedule.dynamics_batch,
        steps=schedule.dynamics_steps,
        rate=schedule.rate,
    )


def _check(corpus: Corpus, validation: Corpus, schedule: Schedule, recipe: Recipe, start: Prior | None) -> None:
    def kind(skeleton: Any, fps: float) -> tuple:
        return skeleton.names, skeleton.parents, fps

    if kind(validation.skeleton, validation.fps) != kind(corpus.skeleton, corpus.fps):
        raise InputError("the validation corpus has another skeleton or frame rate; prepare both in the same way")
    if start is not None and kind(start.skeleton, start.config.fps) != kind(corpus.skeleton, corpus.fps):
        raise InputError("the starting prior has another skeleton or frame rate than the corpus; train a new one")
    if start is not None and schedule.field_steps and start.config.metric != recipe.metric:
        fitting = [f"the recipe {name}" for name, other in RECIPES.items() if other.metric == start.config.metric]
        advice = " or ".join([*fitting, "0 steps for the fields"])
        raise InputError(f"the starting prior measures distance in another way than this recipe; choose {advice}")
    if start is None and schedule.field_steps < 1:
        raise InputError("a new prior needs at least one step for its fields; raise the number of steps")
    if min(len(inner_frames(corpus)), len(inner_frames(validation))) == 0:
        raise InputError("a corpus has no take of three frames or more; prepare it from longer takes")


def _claim(folder: Path, corpus: Corpus, schedule: Schedule, recipe: Recipe, start: Prior | None) -> None:
    """Record what this run is, and refuse to go on from the checkpoints of another."""
    digest = hashlib.sha256(np.asarray(corpus.lengths).tobytes() + np.asarray(corpus.rotations[::997]).tobytes())
    for leaf in jax.tree.leaves(start):
        digest.update(np.asarray(leaf).tobytes())
    run = {"version": CHECKPOINT_VERSION, "inputs": digest.hexdigest()}
    run = json.loads(json.dumps(run | dataclasses.asdict(schedule) | dataclasses.asdict(recipe)))
    file = folder / "run.json"
    if file.exists():
        try:
            stored = json.loads(file.read_bytes())
            changed = [key for key in stored if stored[key] != run.get(key)]
        except (ValueError, TypeError):
            changed = ["format"]
        if changed:
            raise InputError(f"{folder}: holds a run with other {', '.join(changed)}; delete it or choose another")
    elif jax.process_index() == 0:
        with atomic_path(file) as scratch:
            scratch.write_text(json.dumps(run, indent=1))
