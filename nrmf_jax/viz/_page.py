"""The standalone web page."""

import base64
import importlib.resources
import json
from typing import Any

import numpy as np

from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.skins import vertex_normals
from nrmf_jax.viz._raster import tile
from nrmf_jax.viz._scene import DISTANCE, PITCH, Betas, Figure, Rows, legend, stage


def page(
    rows: Rows,
    body: BodyModel | None = None,
    *,
    fps: float | None = None,
    betas: Betas | None = None,
    title: str = "nrmf view",
) -> str:
    """An HTML page that plays the rows side by side. It loads nothing, so it works offline."""
    staged = stage(rows, body, fps, betas)
    figures = [_encode(figure) for figure in staged]
    scene = {"title": title, "legend": legend(staged), "pitch": PITCH, "distance": DISTANCE, "figures": figures}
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
        "paint": np.pad(figure.paint, ((0, 0), (0, 0), (0, 1))),
        "doubtful": figure.doubtful,
        "targets": framing.targets.astype("<f4"),
    }
    return {
        "label": figure.label,
        "breadth": figure.breadth if len(figure.colours) > 1 else 0.7,
        "fps": float(figure.fps),
        "frames": len(figure.positions),
        "parts": len(skin.pivots),
        "size": framing.size,
        "tile": tile(framing.size),
        "floor": framing.floor,
        "yaw": framing.yaw,
        **{name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()},
    }
