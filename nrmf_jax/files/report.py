"""The CSV report of an archive."""

import csv
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nrmf_jax.errors import InputError
from nrmf_jax.files.paths import Item
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.prior.model import ORDERS

_FIELDS = [f"{name}_{figure}" for name in (*ORDERS, "motion") for figure in ("percentile", "above_99")]
_NAMES = ("input", "sample", "output")
_FIT = ("residual", "residual_unit", "doubtful", "spread", "spread_95")
COLUMNS = (*_NAMES, "status", "frames", "fps", *_FIT, *_FIELDS, "skating", "floating", "message")
_ENCODING = "utf-8-sig"  # Without the mark, Excel takes it for the local code page.
_LONGEST = 2000  # characters of a message
Row = Mapping[str, Any]


def read_report(path: Path, *, overwrite: bool) -> list[Row]:
    """The rows of an earlier report. Any other file is refused, unless it may be overwritten."""
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: a report is a .csv file; change the suffix")
    if not os.path.isfile(path) or not os.path.getsize(path):
        return []
    try:
        with path.open(encoding=_ENCODING, errors="replace", newline="") as file:
            rows = csv.DictReader(file, restval="")
            # Added columns are the user's own work.
            if {*_NAMES, "status", "message"} <= set(rows.fieldnames or ()) <= set(COLUMNS):
                return list(rows)
    except (OSError, csv.Error):
        pass
    if not overwrite:
        raise InputError(f"{path}: is not a report as it was written; choose another `report` or pass `overwrite`")
    return []


def write_report(path: Path, rows: Iterable[Row]) -> None:
    """A later row for a take stands in the place of an earlier one."""
    merged = {(os.path.abspath(row["input"]), row["sample"], os.path.abspath(row["output"])): row for row in rows}
    with atomic_path(path) as scratch, scratch.open("w", encoding=_ENCODING, newline="") as file:
        writer = csv.DictWriter(file, COLUMNS, quoting=csv.QUOTE_ALL, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(merged.values())


def row_of(item: Item, entry: Mapping[str, Any]) -> Row:
    """From the take's entry in the log."""
    message = " ".join(entry["message"].removeprefix(f"{', '.join(item.inputs)}: ").split())[:_LONGEST]
    return {
        "input": ", ".join(map(_as_text, item.inputs)),
        "sample": "" if item.sample is None else str(item.sample),
        "output": _as_text(item.output) if item.output else "",
        "status": entry["status"],
        **{name: f"{value:.5g}" if isinstance(value, float) else value for name, value in entry["figures"].items()},
        "message": _encodable(message if message[:1].isalpha() else f"'{message}"),
    }


def _as_text(path: str) -> str:
    """The same path, spelt so that no spreadsheet takes it for a formula, a number or a date."""
    safe = os.path.isabs(path) or re.match(r"[^\W\d_].*(\.[A-Za-z]\w*$)", path)
    return _encodable(path if safe else os.path.join(os.curdir, path))


def _encodable(text: str) -> str:
    """A file's name need not be Unicode."""
    return text.encode("utf-8", "backslashreplace").decode()
