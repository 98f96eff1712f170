"""From corpora on disk to a prior."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nrmf_jax.errors import InputError
from nrmf_jax.files import checks
from nrmf_jax.files.hosts import join_hosts
from nrmf_jax.files.options import File
from nrmf_jax.io.prior_file import load_prior, save_prior
from nrmf_jax.prior.model import Prior
from nrmf_jax.training.corpus import load_corpus
from nrmf_jax.training.recipes import RECIPES, Recipe, Source
from nrmf_jax.training.schedule import Schedule
from nrmf_jax.training.train import train


def train_prior(
    corpus: File,
    *,
    validation: File,
    output: File,
    recipe: str = "default",
    distances: str | None = None,
    distance_scale: float | None = None,
    negatives: int | None = None,
    prior: File | None = None,
    field_steps: int = 3000,
    initialiser_steps: int = 10000,
    motion_steps: int | None = None,
    learning_rate: float | None = None,
    checkpoints: File | None = None,
    overwrite: bool = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    on_record: Callable[[dict[str, Any]], None] = lambda record: None,
    **schedule: Any,
) -> Prior:
    """Train a prior on corpora from `prepare_corpus`, write it and return it. Called again, an interrupted run goes on.

    The arguments are the flags of `nrmf train`; `schedule` holds the other steps, the batches and widths, `seed`,
    `bfloat16` and `calibration`. `on_record` is given a dictionary after each step.
    With several hosts, call this before JAX is used.
    """
    host, _ = join_hosts(distributed, coordinator, processes, process_id, independent=False)
    chosen = _recipe(recipe, distances, distance_scale, negatives)
    output = Path(output)
    if output.suffix != ".safetensors":
        raise InputError(f"{output}: a prior is a .safetensors file; change the suffix")
    checks.check_outputs([prior], [output], overwrite=overwrite)
    motion_steps = field_steps * (recipe == "default") if motion_steps is None else motion_steps
    plan = Schedule(
        field_steps=field_steps,
        initialiser_steps=initialiser_steps,
        motion_steps=motion_steps,
        rate=learning_rate,
        **schedule,
    )
    trained = train(
        load_corpus(Path(corpus)),
        load_corpus(Path(validation)),
        plan,
        recipe=chosen,
        start=None if prior is None else load_prior(None if prior == "shipped" else prior),
        folder=Path(checkpoints or output.with_suffix(".run")),
        report=on_record,
    )
    if host == 0:
        save_prior(trained, output)
    return trained


def _recipe(name: str, distances: Any, scale: float | None, negatives: int | None) -> Recipe:
    if name not in RECIPES:
        raise InputError(f"no recipe {name!r}; choose from {', '.join(RECIPES)}")
    recipe = RECIPES[name]
    if distances is not None or scale is not None:
        if name != "nrdf":
            raise InputError("`distances` and `distance_scale` belong to one recipe; add `recipe='nrdf'`")
        usual, *others = recipe.sources
        source = Source(distances or usual.kind, usual.scale if scale is None else scale)
        if not 0 < source.scale <= math.pi / 2:
            raise InputError(f"`distance_scale` is {source.scale:g}; give a half angle above 0 and up to pi/2")
        recipe = dataclasses.replace(recipe, sources=(source, *others))
    if negatives is not None:
        if negatives < 1:
            raise InputError(f"`negatives` is {negatives}; give at least 1")
        recipe = dataclasses.replace(recipe, pool=negatives)
    return recipe
