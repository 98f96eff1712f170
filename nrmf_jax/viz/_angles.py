"""Joint angles over time."""

import io
import itertools
from collections.abc import Mapping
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


def angle_plot(rows: Mapping[str, Mapping[str, Float[np.ndarray, " frames"]]]) -> Image.Image:
    """The main angles of the legs, the trunk and the arms over time, with a colour for each side.

    Args:
      rows: By label, up to four results of `joint_angles`. Each gets its own dashes.
    """
    from matplotlib.figure import Figure  # Importing it would slow every command that draws.
    from matplotlib.lines import Line2D

    if not 1 <= len(rows) <= len(_DASHES):
        raise InputError(f"a plot of angles holds 1 to {len(_DASHES)} takes, not {len(rows)}; give so many")
    drawn = {name + side for name in _PANELS for side in _SIDES}
    for label, columns in rows.items():
        if not isinstance(columns, Mapping) or "time" not in columns or drawn.isdisjoint(columns):
            raise InputError(f"{label}: has no columns such as time and knee_angle_r; give joint angles")

    figure = Figure(figsize=(12, 8), layout="constrained")
    for panel, (name, title) in zip(figure.subplots(3, 3, sharex=True).flat, _PANELS.items(), strict=True):
        panel.set_title(title)
        panel.grid(alpha=0.3)
        for (columns, dashes), side in itertools.product(zip(rows.values(), _DASHES, strict=False), _SIDES):
            if name + side in columns:
                panel.plot(columns["time"], columns[name + side], dashes, color=_SIDES[side][1], linewidth=1.3)
    keys = [Line2D([], [], color=colour, label=side) for side, colour in _SIDES.values()]
    for label, dashes in zip(rows, _DASHES, strict=False):
        keys.append(Line2D([], [], color="black", linestyle=dashes, label=label.encode(errors="replace").decode()))
    for text in figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False).get_texts():
        text.set_parse_math(False)
    figure.supxlabel("seconds")
    figure.supylabel("degrees (estimates, not a clinical measurement)")
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return Image.open(file).convert("RGB")
