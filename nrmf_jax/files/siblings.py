"""Which files belong together, by the names that a fit gives to those beside its output."""

import re
from pathlib import Path


def fit_of(path: Path) -> Path | None:
    """The result of which this file is a sample, if it is named as one."""
    found = re.fullmatch(r"(.+)\.sample\d+", path.stem)
    return path.with_stem(found[1]) if found else None


def scene_of(path: Path) -> Path:
    """The result of the first person in this file's shot. That of the first shot has the output's own name."""
    found = re.fullmatch(r"(.+?)(\.shot\d+)?\.person\d+", path.stem)
    if not found:
        return path
    first = path.with_stem(f"{found[1]}{found[2] or ''}.person0")
    return first if found[2] and first.exists() else path.with_stem(found[1])
