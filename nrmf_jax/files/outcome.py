"""What became of one take of an archive."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.files.paths import Item, signature

OK, NOT_CONVERGED, SKIPPED, FAILED = "ok", "not converged", "skipped", "failed"


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What became of one take of an `Archive`.

    Attributes:
      name: Its input, followed by `#` and a number if it is one of several samples in a file.
      output: The file for its result.
      status: "ok", "not converged", "skipped" or "failed".
      message: How it was read, or why it was not.
      figures: Its numbers, by the names of the report's columns.
      details: After `score`, its `Scores`. After `clean`, a line for each kind of change.
      beside: The further results that were written beside the output: other people, shots, samples and cameras.
    """

    name: str
    output: str | None
    status: str
    message: str
    figures: Mapping[str, float | str] = dataclasses.field(default_factory=dict)
    details: Any = None
    beside: tuple[str, ...] = ()


Work = Callable[[Item], Outcome]


def attempt(work: Work, item: Item, *, alone: bool = False) -> Outcome:
    """The outcome, whatever goes wrong. Only a take that is `alone` shows a fault of ours as a traceback."""
    earlier = signature(item.output) if item.output and item.output not in item.inputs else None
    status = FAILED
    try:
        return work(item)
    except InputError as error:
        message = str(error)
        if isinstance(error, UnusableError) and not item.named:
            status = SKIPPED
    except MemoryError:
        message = f"{item.name}: too large for this machine's memory; split it"
    except Exception as error:
        if alone:
            raise
        message = f"{item.name}: {type(error).__name__}: {error}; run it alone for the traceback"
    if earlier and item.output and signature(item.output) == earlier:
        message += f"; {item.output} is left from an earlier run"
    return Outcome(item.name, item.output, status, message)
