"""The curves of a training run: one line of JSON for each validation."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nrmf_jax.errors import InputError
from nrmf_jax.io.text import read_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = dict[str, dict[int, tuple[float, float]]]


def append_record(path: Path, record: dict[str, Any]) -> None:
    """Log a validation. JSON has no NaN, so a score that is not finite is null."""
    scores = {name: score if math.isfinite(score) else None for name, score in record["validation"].items()}
    with path.open("a") as curves:
        curves.write(json.dumps(record | {"validation": scores}, allow_nan=False) + "\n")


def read_curves(path: Path) -> Curves:
    """For each network and step, the training and validation loss. A step that was repeated counts once."""
    curves: Curves = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            losses = _number(record["loss"]), _number(record["validation"]["loss"])
            curves.setdefault(str(record["task"]), {})[int(record["step"])] = losses
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: line {number} is not a record of `nrmf train`; delete that line") from error
    if not curves:
        raise InputError(f"{path}: holds no records; wait for the run's first validation")
    return curves


def _number(value: float | None) -> float:
    return math.nan if value is None else float(value)


def plot_curves(curves: Curves) -> "Figure":
    """One panel per network."""
    from matplotlib.figure import Figure  # slow to import

    figure = Figure((4.5 * len(curves), 3.2), layout="constrained")
    for axes, (name, points) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        axes.plot(sorted(points), [points[step] for step in sorted(points)], ".-", label=["training", "validation"])
        axes.set_title(name, parse_math=False)
        axes.set(xlabel="step", ylabel="loss")
        axes.legend()
    return figure
