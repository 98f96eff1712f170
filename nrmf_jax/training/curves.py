"""Reading and plotting the curves that a training run logs."""

import json
from pathlib import Path

from matplotlib.figure import Figure

from nrmf_jax.errors import InputError
from nrmf_jax.io.text import read_text

Curves = dict[str, dict[int, tuple[float, float]]]


def read_curves(path: Path) -> Curves:
    """For each network and step, the training and validation loss. A step that was repeated counts once."""
    curves: Curves = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
            losses = float("nan" if record["loss"] is None else record["loss"]), float(record["validation"]["loss"])
            curves.setdefault(str(record["task"]), {})[int(record["step"])] = losses
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path}: line {number} is not a record of `nrmf train`; delete that line") from error
    if not curves:
        raise InputError(f"{path}: holds no records; wait for the run's first validation")
    return curves


def plot_curves(curves: Curves) -> Figure:
    """One panel per network."""
    figure = Figure((4.5 * len(curves), 3.2), layout="constrained")
    for axes, (name, points) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        axes.plot(sorted(points), [points[step] for step in sorted(points)], ".-", label=["training", "validation"])
        axes.set_title(name, parse_math=False)
        axes.set(xlabel="step", ylabel="loss")
        axes.legend()
    return figure
