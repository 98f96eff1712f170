"""From a corpus to a prior."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx

from nrmf_jax.body import human
from nrmf_jax.errors import InputError
from nrmf_jax.prior.dynamics import init_dynamics
from nrmf_jax.prior.initialiser import Initialiser
from nrmf_jax.prior.model import Prior, PriorConfig, init_motion_prior, init_prior, with_trainable
from nrmf_jax.training import run_file, tasks
from nrmf_jax.training.calibration import calibrate, calibrate_motion, measure_scales, recalibrate
from nrmf_jax.training.corpus import Corpus
from nrmf_jax.training.dynamics_loss import first_frames, measure_dynamics
from nrmf_jax.training.field_loss import Networks
from nrmf_jax.training.loop import Budget, Report, descend
from nrmf_jax.training.neighbours import inner_frames
from nrmf_jax.training.pose_only import pose_task
from nrmf_jax.training.recipes import RECIPES, Recipe
from nrmf_jax.training.schedule import DENOISER_SHARE, PREFIXES, Schedule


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
    """Train the three fields and heads, for humans the initialiser, the dynamics and the motion field; and calibrate.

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
    budgets, widths = schedule.budgets(corpus.skeleton, start), schedule.widths(start)
    widths["denoiser"] = (start and start.config.denoiser_width) or round(DENOISER_SHARE * widths["initialiser"])
    if folder is not None:
        if run_file.predates(folder, "initialiser", "denoiser-width"):
            widths["denoiser"] = 0
        inputs = run_file.input_digests(corpus, validation, start)
        run_file.claim(folder, {part: inputs | _flags(budgets[part], schedule, recipe, widths) for part in budgets})
    rules: dict[str, Any] = {name: getattr(recipe, name) for name in ("fields", "metric", "projection", "step_size")}
    config = PriorConfig(fps=corpus.fps, **rules)
    prior = start or measure_scales(init_prior(config, corpus.skeleton, seed=schedule.seed), corpus)
    run = functools.partial(descend, seed=schedule.seed, bfloat16=schedule.bfloat16, folder=folder, report=report)

    if budget := budgets.get("fields"):
        arguments = prior, corpus, validation, recipe, budget, schedule.seed, report
        if len(recipe.fields) == 1:
            fields, heads = run(prior.fields, functools.partial(pose_task, *arguments), budget), None
        else:
            networks = Networks(prior.fields, prior.heads)
            fields, heads = run(networks, functools.partial(tasks.field_task, *arguments), budget)
        prior = dataclasses.replace(prior, fields=fields, heads=heads)
    augmented = bool(schedule.field_steps) and recipe.augment and human.is_human(corpus.skeleton)
    measure = functools.partial(calibrate, other_rigs=augmented)
    if start is None or not start.config.calibrated:
        prior = measure(prior, validation)
    elif schedule.field_steps or schedule.calibration == "new":
        prior = recalibrate(prior, measure, validation, schedule.calibration, field="pose")
    if budget := budgets.get("initialiser"):
        network = _initialiser(prior, widths, schedule.seed)
        network = run(network, functools.partial(tasks.initialiser_task, corpus, validation, budget), budget)
        prior = _with_part(prior, "initialiser", network, widths["initialiser"], denoiser_width=widths["denoiser"])
    if budget := budgets.get("dynamics"):
        rng, dynamics = np.random.default_rng(schedule.seed), prior.dynamics
        width = prior.config.dynamics_width or schedule.dynamics_width
        if dynamics is None:
            dynamics = init_dynamics(len(prior.skeleton.names), width, rngs=nnx.Rngs(schedule.seed))
            dynamics = measure_dynamics(prior, dynamics, corpus, -(-tasks.dynamics_examples(budget) // 8), rng)
        task = functools.partial(tasks.dynamics_task, prior, dynamics, corpus, validation, budget, rng)
        prior = _with_part(prior, "dynamics", dynamics._replace(flows=run(dynamics.flows, task, budget)), width)
    if schedule.motion_steps:
        joints, width = len(prior.skeleton.names), widths["motion"]
        motion = prior.motion or init_motion_prior(joints, width, rngs=nnx.Rngs(schedule.seed))
        for part in ("energy", "judge"):
            task = functools.partial(tasks.motion_task, prior, corpus, validation, budgets[part])
            motion = motion._replace(**{part: run(getattr(motion, part), task, budgets[part])})
        prior = _with_part(prior, "motion", motion, width)
    if start is None or start.motion is None:
        prior = calibrate_motion(prior, validation) if schedule.motion_steps else prior
    elif schedule.motion_steps or schedule.calibration == "new":
        prior = recalibrate(prior, calibrate_motion, validation, schedule.calibration, field="motion")
    return with_trainable(prior, False)


def _initialiser(prior: Prior, widths: dict[str, int], seed: int) -> Initialiser:
    """The prior's or a new one, with a denoiser if it is to have one."""
    rngs = nnx.Rngs(seed)
    network = nnx.clone(prior.initialiser) if prior.initialiser else Initialiser(widths["initialiser"], rngs=rngs)
    if widths["denoiser"] and network.denoiser is None:
        network.extend(widths["denoiser"], rngs=rngs)
    return network


def _with_part(prior: Prior, name: str, part: Any, width: int, **others: int) -> Prior:
    widths: dict[str, Any] = {f"{name}_width": width, **others}
    return dataclasses.replace(prior, config=dataclasses.replace(prior.config, **widths), **{name: part})


def _flags(budget: Budget, schedule: Schedule, recipe: Recipe, widths: dict[str, int]) -> run_file.Settings:
    """The options of `nrmf train` that one part's weights depend on."""
    prefix = PREFIXES[budget.part]
    flags: run_file.Settings = {f"{prefix}-steps": budget.steps, "learning-rate": budget.rate}
    flags |= {"seed": schedule.seed, "bfloat16": schedule.bfloat16}
    if budget.part == "fields":
        flags |= {"field-batch": budget.batch, "recipe": recipe.name, "negatives": recipe.pool}
        if recipe.name == "nrdf":
            flags |= {"distances": recipe.sources[0].kind, "distance-scale": recipe.sources[0].scale}
    elif prefix in widths:
        flags |= {f"{prefix}-batch": budget.batch, f"{prefix}-width": widths[prefix]}
    if budget.part == "initialiser" and widths["denoiser"]:
        flags |= {"denoiser-width": widths["denoiser"]}
    return flags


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
    if schedule.dynamics_steps:
        for each in (corpus, validation):
            first_frames(each)  # refuses takes that are too short, before the other parts have taken hours
