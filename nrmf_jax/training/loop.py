"""Gradient descent on any number of devices and hosts, with validation, curves and checkpoints."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from nrmf_jax.errors import InputError
from nrmf_jax.prior.precision import in_bfloat16
from nrmf_jax.training.optimiser import make_optimiser

Model = TypeVar("Model")
Batches = Callable[[np.random.Generator, slice], Any]
Report = Callable[[dict[str, Any]], None]
VALIDATION_BATCHES = 12
CHECKPOINT_VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Generic[Model]):
    """One network's training.

    Attributes:
      loss: Scalars for a batch: the "loss" to descend, the "error" that chooses the best checkpoint, and any others.
      batches: Reads some rows of a random training batch.
      validation: The same, from held-out data.
      curriculum: Gives what to read in place of `batches`, from the share of the steps that is done.
    """

    name: str
    loss: Callable[[Model, Any, PRNGKeyArray], dict[str, Array]]
    batches: Batches
    validation: Batches
    batch_size: int
    steps: int
    rate: float
    curriculum: Callable[[float], Batches] | None = None


class _Progress(NamedTuple):
    """Everything that a checkpoint holds."""

    model: Any
    moments: optax.OptState
    best: Any
    best_error: Array
    skipped: Array


def descend(
    model: Model, task: Task[Model], *, seed: int, bfloat16: bool, folder: Path | None, report: Report
) -> Model:
    """Train, and return the model that validated best. A run with checkpoints in `folder` goes on from the last."""
    mesh = Mesh(np.array(jax.devices()), ("batch",))
    if task.batch_size % mesh.size:
        raise InputError(f"a batch of {task.batch_size} does not divide among {mesh.size} devices; choose a multiple")
    everywhere, split = NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("batch"))
    share = task.batch_size // jax.process_count()
    rows = slice(jax.process_index() * share, (jax.process_index() + 1) * share)

    def read(batches: Batches, *entropy: int) -> Any:
        local = batches(np.random.default_rng(entropy), rows)
        return jax.tree.map(lambda array: jax.make_array_from_process_local_data(split, array), local)

    optimiser = make_optimiser(task.rate, task.steps, bfloat16=bfloat16)
    step = jax.jit(make_step(task.loss, optimiser, bfloat16=bfloat16), out_shardings=everywhere, donate_argnums=0)
    validate = jax.jit(lambda model, batch, index: task.loss(model, batch, jax.random.key(index)))
    start = jax.jit(
        lambda m: _Progress(m, optimiser.init(m), m, jnp.array(jnp.inf), jnp.array(0)), out_shardings=everywhere
    )
    state = jax.tree.map(lambda x: jnp.array(x, x.dtype), start(jax.tree.map(np.asarray, model)))
    period = min(500, max(1, -(-task.steps // 4)))

    with _checkpoints(folder and folder / task.name) as checkpoints:
        done, state = checkpoints.restore(state) if checkpoints else (0, state)
        while done < task.steps:
            losses = []
            for index in range(done, min(done + period, task.steps)):
                batches = task.curriculum(index / task.steps) if task.curriculum else task.batches
                state, loss = step(state, read(batches, 0, seed, index), np.uint32(seed), np.uint32(index))
                losses.append(loss)
                if len(losses) > 2:  # stay only a little ahead of the devices
                    losses[-3].block_until_ready()
                report({"task": task.name, "step": index + 1, "steps": task.steps})
            done += len(losses)
            scores = [validate(state.model, read(task.validation, 1, i), i) for i in range(VALIDATION_BATCHES)]
            means = {name: float(np.mean([score[name] for score in scores])) for name in scores[0]}
            if means["error"] < state.best_error:
                error = jax.device_put(np.float32(means["error"]), everywhere)
                state = state._replace(best=jax.tree.map(jnp.copy, state.model), best_error=error)
            finite = [loss for loss in map(float, losses) if np.isfinite(loss)]
            record = {"task": task.name, "step": done, "steps": task.steps, "skipped": int(state.skipped)}
            record |= {"loss": sum(finite) / len(finite) if finite else None, "validation": means}
            if checkpoints:
                checkpoints.save(done, state, record)
            report(record)
    if int(state.skipped) == task.steps:
        raise InputError(f"every step of the {task.name} gave a non-finite loss; check the corpus or lower the rate")
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), state.best)


def make_step(loss: Callable, optimiser: optax.GradientTransformation, *, bfloat16: bool) -> Callable:
    """One pure training step. It changes nothing but a counter if the gradient is not finite."""

    def step(state: _Progress, batch: Any, seed: Array, index: Array) -> tuple[_Progress, Array]:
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


class _Checkpoints:
    """The latest state in Orbax's format, by leaf name, and the curves beside it as JSON lines."""

    def __init__(self, folder: Path) -> None:
        import orbax.checkpoint as ocp  # slow to import

        self.folder, self.args = folder, ocp.args
        options = ocp.CheckpointManagerOptions(max_to_keep=1, enable_async_checkpointing=False)
        self.manager = ocp.CheckpointManager(folder.absolute(), options=options)

    def restore(self, like: _Progress) -> tuple[int, _Progress]:
        done = self.manager.latest_step()
        if done is None:
            return 0, like
        try:
            named = self.manager.restore(done, args=self.args.StandardRestore(_by_name(like)))
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{self.folder}: the checkpoint is damaged; delete the folder to start again") from error
        return done, jax.tree.unflatten(jax.tree.structure(like), [named[name] for name in _by_name(like)])

    def save(self, done: int, state: _Progress, record: dict[str, Any]) -> None:
        if jax.process_index() == 0:
            with (self.folder.parent / "curves.jsonl").open("a") as curves:
                curves.write(json.dumps(record) + "\n")
        self.manager.save(done, args=self.args.StandardSave(_by_name(state)))


@contextlib.contextmanager
def _checkpoints(folder: Path | None) -> Iterator[_Checkpoints | None]:
    if folder is None:
        yield None
    else:
        checkpoints = _Checkpoints(folder)
        with checkpoints.manager:
            yield checkpoints


def _by_name(state: _Progress) -> dict[str, Array]:
    return {jax.tree_util.keystr(keys, simple=True, separator="-"): x for keys, x in jax.tree.leaves_with_path(state)}
