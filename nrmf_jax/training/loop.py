"""Gradient descent on any number of devices and hosts, with validation, curves and checkpoints."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from nrmf_jax.errors import InputError
from nrmf_jax.prior.precision import in_bfloat16
from nrmf_jax.programs import compiler_options
from nrmf_jax.training.checkpoints import Checkpoints, Progress, latest_step
from nrmf_jax.training.curves import append_record
from nrmf_jax.training.optimiser import make_optimiser

Model = TypeVar("Model")
Batches = Callable[[np.random.Generator, slice], Any]
Report = Callable[[dict[str, Any]], None]
VALIDATION_BATCHES = 12
CHECKPOINT_PERIOD = 500  # steps, or a quarter of a shorter run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Budget:
    """How long and how fast one part trains.

    Attributes:
      batch: Rows a step, a multiple of the number of devices.
      trained: The model is trained already, so it is kept unless a checkpoint validates better.
    """

    part: str
    steps: int
    batch: int
    rate: float
    trained: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Generic[Model]):
    """What one part learns from.

    Attributes:
      loss: Scalars for a batch: the "loss" to descend, the "error" that chooses the best checkpoint, and any others.
      batches: Reads some rows of a random training batch.
      validation: The same, from held-out data.
      examples: Makes what the loss takes from a batch and a key. It is compiled apart from the step, so that training
        and validation share it.
      curriculum: Gives what to read in place of `batches`, from the share of the steps that is done.
    """

    loss: Callable[[Model, Any, PRNGKeyArray], dict[str, Array]]
    batches: Batches
    validation: Batches
    examples: Callable[[Any, PRNGKeyArray], Any] | None = None
    curriculum: Callable[[float], Batches] | None = None


def descend(
    model: Model,
    make_task: Callable[[], Task[Model]],
    budget: Budget,
    *,
    seed: int,
    bfloat16: bool,
    folder: Path | None,
    report: Report,
) -> Model:
    """Train, and return the model that validated best.

    A run with checkpoints in `folder` goes on from the last. If that is the end, `make_task` is never called.
    """
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    everywhere, split = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))
    share = budget.batch // jax.process_count()
    rows = slice(jax.process_index() * share, (jax.process_index() + 1) * share)
    optimiser = make_optimiser(budget.rate, budget.steps, bfloat16=bfloat16)
    start = jax.jit(
        lambda m: Progress(m, optimiser.init(m), m, jnp.array(jnp.inf), jnp.array(0)), out_shardings=everywhere
    )
    state = jax.tree.map(lambda x: jnp.array(x, x.dtype), start(jax.tree.map(np.asarray, model)))
    period, heading = (
        min(CHECKPOINT_PERIOD, max(1, -(-budget.steps // 4))),
        {"task": budget.part, "steps": budget.steps},
    )

    def read(batches: Batches, *entropy: int) -> Any:
        rng = np.random.default_rng(entropy)
        batch = jax.tree.map(lambda array: jax.make_array_from_process_local_data(split, array), batches(rng, rows))
        return spoil(batch, rng.integers(2**32, dtype=np.uint32)) if task.examples else batch

    def review(state: Progress, done: int, losses: list[Array]) -> tuple[Progress, dict[str, Any]]:
        scores = [validate(state.model, read(task.validation, 1, i), i) for i in range(VALIDATION_BATCHES)]
        means = {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}
        if not np.isfinite(means["error"]):
            raise _failure(f"the validation error of the {budget.part} is not finite at step {done}", folder)
        if best := bool(means["error"] < state.best_error):
            error = jax.device_put(np.float32(means["error"]), everywhere)
            state = state._replace(best=jax.tree.map(jnp.copy, state.model), best_error=error)
        finite = [loss for loss in map(float, losses) if np.isfinite(loss)]
        record = heading | {"step": done, "skipped": int(state.skipped), "best": best}
        record |= {"loss": sum(finite) / len(finite) if finite else None, "validation": means}
        if folder and jax.process_index() == 0:
            append_record(folder / "curves.jsonl", record)
        return state, record

    with contextlib.closing(Checkpoints(folder / budget.part)) if folder else contextlib.nullcontext() as checkpoints:
        done, state = checkpoints.restore(state) if checkpoints else (0, state)
        if done < budget.steps:
            task = make_task()
            step = make_step(task.loss, optimiser, bfloat16=bfloat16)
            jit = functools.partial(jax.jit, compiler_options=compiler_options())
            step = jit(step, out_shardings=everywhere, donate_argnums=0)
            spoil = jit(
                lambda batch, seed: task.examples and task.examples(batch, jax.random.key(seed)), out_shardings=split
            )
            validate = jit(lambda model, batch, index: task.loss(model, batch, jax.random.key(index)))
        if done == 0 and budget.trained:
            state, record = review(state, 0, [])
            report(record)
        while done < budget.steps:
            losses, skipped = [], int(state.skipped)
            for index in range(done, min(done + period, budget.steps)):
                batches = task.curriculum(index / budget.steps) if task.curriculum else task.batches
                state, loss = step(state, read(batches, 0, seed, index), np.uint32(seed), np.uint32(index))
                losses.append(loss)
                if len(losses) > 2:  # stay only a little ahead of the devices
                    losses[-3].block_until_ready()
                report(heading | {"step": index + 1})
            done += len(losses)
            if int(state.skipped) - skipped == period:
                raise _failure(f"no step of the {budget.part} from {done - period + 1} to {done} was finite", folder)
            state, record = review(state, done, losses)
            if checkpoints:
                checkpoints.save(done, state)
            report(record)
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), state.best)


def _failure(cause: str, folder: Path | None) -> InputError:
    stale = f", and delete {folder}" if folder and any(map(latest_step, folder.glob("*/"))) else ""
    return InputError(f"{cause}; check both corpora or lower `learning_rate`{stale}")


def make_step(loss: Callable, optimiser: optax.GradientTransformation, *, bfloat16: bool) -> Callable:
    """One pure training step. It changes nothing but a counter if the gradient is not finite."""

    def step(state: Progress, batch: Any, seed: Array, index: Array) -> tuple[Progress, Array]:
        def objective(model: Any) -> Array:
            key = jax.random.fold_in(jax.random.key(seed), index)
            return loss(in_bfloat16(model) if bfloat16 else model, batch, key)["loss"]

        value, gradient = jax.value_and_grad(objective)(state.model)
        updates, moments = optimiser.update(gradient, state.moments, state.model)
        stepped = state._replace(model=optax.apply_updates(state.model, updates), moments=moments)
        finite = jnp.isfinite(value + optax.tree.norm(gradient))
        return jax.tree.map(
            functools.partial(jnp.where, finite), stepped, state._replace(skipped=state.skipped + 1)
        ), value

    return step
