"""`nrmf train`."""

import logging
import sys
from pathlib import Path
from typing import Any, Literal

import tyro

import nrmf_jax
from nrmf_jax.cli._options import Output


def main(
    corpus: tyro.conf.Positional[Path],
    *,
    validation: Path,
    output: Output,
    recipe: str = "default",
    distances: Literal["half-normal", "exponential", "uniform"] | None = None,
    distance_scale: float | None = None,
    negatives: int | None = None,
    prior: str | None = None,
    field_steps: int = 3000,
    initialiser_steps: int = 10000,
    dynamics_steps: int = 0,
    motion_steps: int | None = None,
    field_batch: int = 256,
    initialiser_batch: int = 48,
    initialiser_width: int | None = None,
    motion_batch: int | None = None,
    motion_width: int | None = None,
    learning_rate: float | None = None,
    seed: int = 0,
    bfloat16: bool = False,
    calibration: Literal["auto", "keep", "new"] = "auto",
    checkpoints: Path | None = None,
    overwrite: bool = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Train a prior. Run the same command again to go on after an interruption.

    Args:
        corpus: A folder made by `nrmf prepare`.
        validation: Another, of other takes. It chooses the best checkpoint and calibrates the scores.
        output: The prior to write, a .safetensors file.
        recipe: How to train the fields: default, nrmf-paper, nrdf or pose-ndf.
        distances: For nrdf, how the distances of implausible poses are distributed. By default half-normal.
        distance_scale: That distribution's scale, as a mean half angle in radians. By default pi/4.
        negatives: The most negatives to label by neighbour search, for each field. By default the recipe's number.
        prior: A prior or official checkpoint to fine-tune, or "shipped". A part is kept as it is if it gets 0 steps,
            or if training does not lower its validation error.
        field_steps: Steps for the three fields and the heads.
        initialiser_steps: Steps for the initialiser, which only human priors have.
        dynamics_steps: Steps for the dynamics, which `nrmf sample` needs for lifelike motion. Try 5000.
        motion_steps: Steps for the field over whole motion. By default --field-steps, or 0 with the papers' recipes.
        field_batch: Clips a step for the fields, over all devices.
        initialiser_batch: Clips a step for the initialiser, over all devices.
        initialiser_width: Channels of a new initialiser. By default 224.
        motion_batch: Clips a step for the motion field, over all devices. By default 32.
        motion_width: Channels of a new motion field. By default 192.
        learning_rate: Its peak. By default 4e-3 for a new part, and 4e-4 for one that is fine-tuned.
        seed: Seeds the weights, the batches and the augmentation.
        bfloat16: Round matmuls to bfloat16, which is faster where the hardware has it.
        calibration: Whether fine-tuning keeps the percentiles and tolerances of --prior, or measures new ones. By
            default it measures them if the validation corpus has two minutes of motion or more.
        checkpoints: The folder for checkpoints and curves, which all hosts must share. By default OUTPUT with the
            suffix .run.
        overwrite: Allow the output to replace --prior.
        distributed: Join the other hosts of a TPU pod or Slurm job, which JAX finds by itself.
        coordinator: Elsewhere, HOST:PORT of process 0, which listens on that address only.
        processes: With --coordinator, how many there are.
        process_id: With --coordinator, which one this is.
    """
    options = dict(locals())
    import jax
    from rich.progress import Progress

    _hush_abandoned_reads()
    with Progress(transient=True) as progress:
        bar = progress.add_task("searching neighbours", total=None)

        def report(record: dict[str, Any]) -> None:
            if "step" in record:
                progress.update(bar, description=record["task"], completed=record["step"], total=record["steps"])
            if jax.process_index() == 0 and (line := _describe(record)):
                progress.console.print(line, markup=False, highlight=False, soft_wrap=True)

        trained = nrmf_jax.train_prior(**options, on_record=report)
    if jax.process_index() == 0:
        print(f"wrote {output}: {trained}")


def _hush_abandoned_reads() -> None:
    """When one array of a checkpoint is damaged, Orbax abandons the others, and each would print a traceback."""
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    usual = sys.unraisablehook
    sys.unraisablehook = lambda event: None if str(event.exc_value) == "Event loop is closed" else usual(event)


def _describe(record: dict[str, Any]) -> str | None:
    if "recall" in record:
        return f"{record['field']} neighbours: recall {record['recall']:.0%} against brute force"
    if "validation" not in record:
        return None
    scores = ", ".join(f"{name} {value:.4g}" for name, value in record["validation"].items())
    skipped = f"; {record['skipped']} non-finite steps skipped so far" if record["skipped"] else ""
    worse = "" if record["best"] else "; earlier weights were better, and are kept"
    return f"{record['task']} {record['step']}/{record['steps']}: validation {scores}{skipped}{worse}"
