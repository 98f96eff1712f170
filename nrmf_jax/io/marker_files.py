"""Labelled markers from C3D files, TRC files and tables, as the files state them."""

import os
from pathlib import Path

import numpy as np

from nrmf_jax.errors import InputError
from nrmf_jax.io.c3d import read_c3d
from nrmf_jax.io.marker_table import MarkerTable
from nrmf_jax.io.point_table import TABLES, read_point_table
from nrmf_jax.io.trc import read_trc

__all__ = ["MarkerTable", "read_markers"]


def read_markers(path: str | os.PathLike[str]) -> MarkerTable:
    """Read a C3D or TRC file or a table. A marker at exactly the origin is in a gap, as many exporters mean it."""
    suffix = Path(path).suffix.lower()
    file = read_c3d(path) if suffix == ".c3d" else _in_table(path) if suffix in TABLES else read_trc(path)
    if not file.positions.size:
        raise InputError(f"{path}: holds no frames of markers; export the trajectories")
    file.positions[~file.positions.any(-1) | ~np.isfinite(file.positions).all(-1)] = np.nan
    return file


def _in_table(path: str | os.PathLike[str]) -> MarkerTable:
    table = read_point_table(path)
    if table.points.shape[-1] != 3:
        raise InputError(f"{path}: its points have no Z column; export the markers in 3D")
    positions = np.where(table.scores[..., None] > 0, table.points, np.nan)
    return MarkerTable(positions, table.names, table.fps, table.units, table.notes)
