"""Columns of joint angles, as OpenSim's motion file or as CSV."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from jaxtyping import Float

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.text import numbered_lines, numbers, read_text, split_row

_TRANSLATION = re.compile(r"time|.*_t[xyz]")  # the columns that are no angles


def write_angles(path: str | os.PathLike[str], columns: Mapping[str, Float[np.ndarray, " frames"]]) -> None:
    """Write columns in degrees, of which the first is `time`, as `.mot` or else as CSV."""
    rows = np.column_stack(list(columns.values()))
    head, separator = [], ","
    if Path(path).suffix.lower() == ".mot":
        head = ["Coordinates", "version=1", f"nRows={len(rows)}", f"nColumns={len(columns)}", "inDegrees=yes"]
        head.append("endheader")
        separator = "\t"
    with atomic_path(path) as scratch:
        np.savetxt(scratch, rows, "%.6f", separator, header="\n".join([*head, separator.join(columns)]), comments="")


def read_mot(path: str | os.PathLike[str]) -> dict[str, Float[np.ndarray, " frames"]]:
    """The columns of an OpenSim motion file, with its angles in degrees."""
    text = read_text(path)
    if not (end := re.search(r"^\W*endheader\W*?$", text, re.IGNORECASE | re.MULTILINE)):
        raise InputError(f"{path}: has no line 'endheader'; give one of OpenSim's motion files")
    lines = numbered_lines(text, end.end())
    names = re.findall(r'[^\s,;"]+', next(lines, (0, ""))[1].lower())
    if names[:1] != ["time"]:
        raise InputError(f"{path}: its first column is not 'time'; give one of OpenSim's motion files")
    limits.check_take(path, text.count("\n"), len(names), "column")
    rows = []
    for number, line in lines:
        if len(words := split_row(line, len(names))) != len(names):
            raise InputError(f"{path}, line {number}: {len(words)} values where {len(names)} belong; export it again")
        try:
            rows.append(np.array(numbers(words, missing=True)))
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    if not rows:
        raise InputError(f"{path}: holds no frames; export it again")
    in_radians = re.search(r"inDegrees\s*=\s*no", text[: end.start()], re.IGNORECASE)
    return {
        name: np.degrees(column) if in_radians and not _TRANSLATION.fullmatch(name) else column
        for name, column in zip(names, np.transpose(rows), strict=True)
    }
