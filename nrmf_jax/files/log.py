"""The hidden log in which each host appends a line of JSON for each take, as soon as it is done.

It tells a later run what is finished and which files are results, and the report is written from it.
"""

import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any

from nrmf_jax.errors import InputError

Key = tuple[str, int | None, str]  # the first input, the sample and the output, relative to the log's folder
_VERSION = 1


def key_of(folder: Path, source: str, sample: int | None, output: str | None) -> Key:
    """A take's name in the log, which holds wherever a run is started from."""

    def relative(path: str) -> str:
        parent, name = os.path.split(os.path.abspath(path))
        path = os.path.join(os.path.realpath(parent), name)
        with contextlib.suppress(ValueError):  # It is on another drive.
            path = os.path.relpath(path, folder.resolve())
        return path

    return relative(source), sample, relative(output) if output else ""


def append(folder: Path, host: int, key: Key, **entry: Any) -> None:
    line = json.dumps({"version": _VERSION, "key": key, "time": time.time(), **entry})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f".nrmf-{host}.jsonl").open("a") as log:
            log.write(f"\n{line}")  # The line before it may have been cut short.
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}); choose another output") from error


def read_log(folder: Path) -> dict[Key, dict[str, Any]]:
    """The last entry for each take. One that cannot be read counts as not done."""
    entries: dict[Any, dict[str, Any]] = {}
    for file in folder.glob(".nrmf-*.jsonl"):
        with contextlib.suppress(OSError), file.open("rb") as lines:
            for line in lines:
                with contextlib.suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    key = tuple(entry["key"])
                    if entry["version"] == _VERSION and entry["time"] >= entries.get(key, entry)["time"]:
                        entries[key] = entry
    return entries
