"""One person's point clouds from a file, in metres with Y up."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import axes
from nrmf_jax.errors import InputError
from nrmf_jax.io.clouds import read_stored
from nrmf_jax.io.smpl_take import up_rotation


class CloudTake(NamedTuple):
    """What `fit_points` takes, the up axis and unit in metres of the file's world, and one printable line."""

    clouds: list[Float[np.ndarray, "_ 3"]]
    fps: float
    sensor: Float[np.ndarray, "3"] | None
    up: str
    unit: float
    description: str


def read_clouds(
    path: str | os.PathLike[str],
    *,
    fps: float | None = None,
    units: str | float | None = None,
    up: str | None = None,
    sensor: Sequence[float] | None = None,
) -> CloudTake:
    """Read a `.npy`, `.npz` or `.ply` file, or a folder of them in the order of the numbers in their names.

    Args:
      path: An `.npz` holds `points`, or `depth`, `mask` and `intrinsics`.
      fps: The frames per second. By default the file's `fps`, or 30.
      units: The unit of length, by name or in metres. By default the one that gives a human's size.
      up: The up axis. By default "-y" for depth in its camera's frame, or else the clouds' longest axis.
      sensor: Where the one camera stood, in the file's units and axes.
    """
    stored = read_stored(Path(path))
    clouds, full = stored.clouds, [cloud for cloud in stored.clouds if len(cloud) > 2]
    full = full[:: 1 + len(full) // 50]
    extents = np.median([np.ptp(np.percentile(cloud, [2, 98], axis=0), axis=0) for cloud in full], 0)
    if units is None:
        units = next((name for name in ("m", "cm", "mm") if 0.4 < extents.max() * axes.UNITS[name] < 2.6), None)
    if units is None:
        raise InputError(f"{path}: spans {extents.max():.3g}, no person's size; keep only the person or give `units`")
    unit, camera = axes.metres_per_unit(units), np.eye(4) if stored.camera is None else stored.camera
    up = up or stored.up or "xyz"[np.argmax(np.abs(camera[:3, :3]) @ extents)]
    fps = fps if fps is not None else 30.0 if stored.fps is None else stored.fps

    def to_ours(points: np.ndarray) -> np.ndarray:
        return (unit * points @ camera[:3, :3].T + camera[:3, 3]) @ up_rotation(up).T

    eye = stored.sensor if sensor is None else np.array(sensor, float)
    view = "seen from all sides (`sensor` says otherwise)" if eye is None else "one view"
    description = f"{len(clouds)} frames of points at {fps:g} fps, {axes.describe_units(unit)}, {up} up, {view}"
    ours, eye = [to_ours(cloud) for cloud in clouds], None if eye is None else to_ours(eye)
    return CloudTake(ours, fps, eye, up, unit if stored.camera is None else 1.0, description)
