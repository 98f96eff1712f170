"""The standalone web page."""

import base64
import importlib.resources
import json
from typing import Any

import numpy as np

from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.skins import vertex_normals
from nrmf_jax.viz._raster import tile
from nrmf_jax.viz._scene import DISTANCE, PITCH, Betas, Figure, Rows, stage


def page(
    rows: Rows,
    body: BodyModel | None = None,
    *,
    fps: float | None = None,
    betas: Betas | None = None,
    title: str = "nrmf view",
) -> str:
    """An HTML page that plays the rows side by side. It loads nothing, so it works offline."""
    figures = [_encode(figure) for figure in stage(rows, body, fps, betas)]
    scene = {"title": title, "pitch": PITCH, "distance": DISTANCE, "figures": figures}
    files = importlib.resources.files(__package__)
    html = (files / "page.html").read_text("utf-8").replace("/* script */", (files / "page.js").read_text("utf-8"))
    # Without "<", no label can close the element that holds it.
    return html.replace("/* scene */", json.dumps(scene).replace("<", "\\u003c"))


def _encode(figure: Figure) -> dict[str, Any]:
    skin, framing = figure.skin, figure.framing
    # The shader hides what hangs on a part whose matrix is zero.
    present = np.isfinite(figure.positions).all(-1) & np.isfinite(figure.matrices).all((-1, -2))
    arrays = {
        "vertices": skin.vertices.astype("<f4"),
        "normals": vertex_normals(skin.vertices, skin.faces).astype("<f2"),
        "joints": skin.joints.astype("<u2"),
        "weights": skin.weights.astype("<f2"),
        "faces": skin.faces.astype("<u4"),
        "pivots": skin.pivots.astype("<f4"),
        "positions": np.where(present[..., None], figure.positions - framing.targets[:, None], 0).astype("<f4"),
        "columns": np.where(present[..., None, None], figure.matrices.swapaxes(-1, -2), 0)
        .clip(-6e4, 6e4)
        .astype("<f2"),
        "targets": framing.targets.astype("<f4"),
    }
    return {
        "label": figure.label,
        "colour": [channel / 255 for channel in figure.colour],
        "fps": float(figure.fps),
        "frames": len(figure.positions),
        "parts": len(skin.pivots),
        "size": framing.size,
        "tile": tile(framing.size),
        "floor": framing.floor,
        "yaw": framing.yaw,
        **{name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()},
    }
