"""What the commands that work through many takes share: their flags, their progress and their exit status."""

import collections
import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import tyro

import nrmf_jax
from nrmf_jax.cli._printing import as_flags, warn

_QUIET = 30.0  # seconds between lines of progress in a log
_MANY = 8  # takes, from which a log gets such lines


@dataclasses.dataclass(frozen=True)
class BatchOptions:
    """How to work through many takes."""

    overwrite: bool = False
    """Allow an output to replace an input, and the report to replace a file that is no report."""
    report: Path | None = None
    """A .csv in which to give each take's status, residual and scores."""
    resume: bool = False
    """Skip the takes that were finished before from the same files with the same options."""
    jobs: int | None = None
    """How many takes at a time. By default one for each core or accelerator, if there are enough takes."""
    distributed: bool = False
    """Share the takes with the other hosts of a TPU pod or Slurm job, which JAX finds by itself."""
    coordinator: str | None = None
    """Elsewhere, HOST:PORT of process 0, which listens on that address only."""
    processes: int | None = None
    """With --coordinator, how many there are."""
    process_id: int | None = None
    """With --coordinator, which one this is."""


Batch = Annotated[BatchOptions, tyro.conf.OmitArgPrefixes]
PLAIN = BatchOptions()


@contextlib.contextmanager
def open_archive(
    inputs: list[Path],
    output: Path | None,
    to: str | None,
    batch: BatchOptions,
    show: Callable[["nrmf_jax.Outcome"], None],
) -> Iterator["nrmf_jax.Archive"]:
    """An archive that prints its progress and its failures, and gives its results to `show`."""

    def on_outcome(outcome: nrmf_jax.Outcome) -> None:
        if outcome.status == "failed":
            warn(f"error: {outcome.message}")
        elif outcome.status == "skipped":
            warn(f"skipped {outcome.message}")
        else:
            show(outcome)

    with _bar() if sys.stderr.isatty() else contextlib.nullcontext(_lines()) as progress:
        yield nrmf_jax.Archive(
            inputs, output, to=to, on_outcome=on_outcome, progress=progress, reword=as_flags, **vars(batch)
        )


def conclude(archive: "nrmf_jax.Archive", counts: collections.Counter[str]) -> int:
    """Print the tally of a run that has a report or may be one of several, and return the exit status."""
    shared = archive.distributed or archive.coordinator
    if archive.resume or archive.report or shared:
        warn(", ".join(f"{count} {status}" for status, count in counts.items()) or "nothing to do")
    return int(counts["failed"] > 0 or (counts["skipped"] == counts.total() and not shared))


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[str, int, int], None]]:
    from rich import console, progress

    columns = "{task.description}", progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    screen = console.Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=screen, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task("", total=None, visible=False)
        yield lambda label, done, total: bar.update(
            task, description=label, completed=done, total=total or None, visible=True
        )


def _lines() -> Callable[[str, int, int], None]:
    began = spoke = time.monotonic()

    def progress(label: str, done: int, total: int) -> None:
        nonlocal spoke
        if label == "takes" and total >= _MANY and done < total and time.monotonic() - spoke > _QUIET:
            spoke = time.monotonic()
            warn(f"{done} of {total}, about {(spoke - began) * (total - done) / done / 60:.0f} min to go")

    return progress
