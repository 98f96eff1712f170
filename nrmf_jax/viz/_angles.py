"""Joint angles over time."""

import io
import itertools
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float
from PIL import Image

from nrmf_jax.errors import InputError

# Each panel's coordinate, and what a positive value means.
_PANELS = {
    "hip_flexion": "hip flexion",
    "knee_angle": "knee flexion",
    "ankle_angle": "ankle dorsiflexion",
    "hip_adduction": "hip adduction",
    "hip_rotation": "hip internal rotation",
    "lumbar_extension": "trunk extension",
    "arm_flex": "shoulder flexion",
    "arm_add": "shoulder adduction",
    "elbow_flex": "elbow flexion",
}
_SIDES = {"_r": ("right", "#0072b2"), "_l": ("left", "#d55e00"), "": ("trunk", "#555555")}
_DASHES: tuple[Literal["-", "--", ":", "-."], ...] = ("-", "--", ":", "-.")
_BAND = 2  # standard deviations to each side
Angles = Mapping[str, Float[np.ndarray, " frames"]]


def angle_plot(rows: Mapping[str, Angles], *, samples: Mapping[str, Sequence[Angles]] | None = None) -> Image.Image:
    """The main angles of the legs, the trunk and the arms over time, with a colour for each side.

    Args:
      rows: By label, up to four results of `joint_angles`. Each gets its own dashes.
      samples: By a row's label, the angles of two or more of its fit's samples. They give the row a band of two of
        their standard deviations to each side.
    """
    from matplotlib.figure import Figure  # Importing it would slow every command that draws.
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if not 1 <= len(rows) <= len(_DASHES):
        raise InputError(f"a plot of angles holds 1 to {len(_DASHES)} takes, not {len(rows)}; give so many")
    drawn = {name + side for name in _PANELS for side in _SIDES}
    for label, columns in rows.items():
        if not isinstance(columns, Mapping) or "time" not in columns or drawn.isdisjoint(columns):
            raise InputError(f"{label}: has no columns such as time and knee_angle_r; give joint angles")
    samples = samples or {}
    for label, others in samples.items():
        if label not in rows or len(others) < 2 or not all(_alike(other, rows[label]) for other in others):
            raise InputError(f"{label}: a band needs two or more samples with the frames and angles of that take")

    figure = Figure(figsize=(12, 8), layout="constrained")
    for panel, (name, title) in zip(figure.subplots(3, 3, sharex=True).flat, _PANELS.items(), strict=True):
        panel.set_title(title)
        panel.grid(alpha=0.3)
        for (label, dashes), side in itertools.product(zip(rows, _DASHES, strict=False), _SIDES):
            if name + side not in rows[label]:
                continue
            time, angle, colour = rows[label]["time"], rows[label][name + side], _SIDES[side][1]
            panel.plot(time, angle, dashes, color=colour, linewidth=1.3)
            if label in samples:
                apart = np.array([other[name + side] for other in samples[label]]) - angle
                half = _BAND * np.std((apart + 180) % 360 - 180, 0, ddof=1)
                panel.fill_between(time, angle - half, angle + half, color=colour, alpha=0.2, linewidth=0)
    keys: list[Line2D | Patch] = [Line2D([], [], color=colour, label=side) for side, colour in _SIDES.values()]
    for label, dashes in zip(rows, _DASHES, strict=False):
        keys.append(Line2D([], [], color="black", linestyle=dashes, label=label.encode(errors="replace").decode()))
    if samples:
        keys.append(Patch(color="black", alpha=0.2, linewidth=0, label=f"±{_BAND} SD of the samples"))
    for text in figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False).get_texts():
        text.set_parse_math(False)
    figure.supxlabel("seconds")
    figure.supylabel("degrees (estimates, not a clinical measurement)")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return Image.open(file).convert("RGB")


def _alike(sample: Angles, row: Angles) -> bool:
    return all(name in sample and np.shape(sample[name]) == np.shape(values) for name, values in row.items())
