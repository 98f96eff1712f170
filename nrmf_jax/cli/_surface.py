"""The part of `nrmf fit` that takes markers, point clouds and depth images."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from nrmf_jax.cli._fit_options import FitOptions

if TYPE_CHECKING:
    import numpy as np

    from nrmf_jax.body.model import BodyModel
    from nrmf_jax.body.motion import Motion
    from nrmf_jax.prior.model import Prior

MARKERS = (".c3d", ".trc")
SUFFIXES = (*MARKERS, ".ply", ".npz")
_POOR = 0.03  # metres of residual


class SurfaceFit(NamedTuple):
    """A fit, the up axis and unit of its input, a line to print, and the shape that points gave a body."""

    motion: "Motion"
    converged: bool
    up: str
    unit: float
    line: str
    body: "BodyModel | None" = None
    betas: "np.ndarray | None" = None


def is_surface(path: Path) -> bool:
    """Whether a file or folder is one take of markers, point clouds or depth images."""
    from nrmf_jax.io.clouds import holds_clouds

    return path.suffix.lower() in MARKERS or holds_clouds(path)


def fit_marker_file(prior: "Prior", path: Path, options: FitOptions) -> SurfaceFit:
    """Fit a C3D or TRC file."""
    from nrmf_jax.fitting.surface.markers import fit_markers
    from nrmf_jax.io.marker_takes import read_marker_take

    take = read_marker_take(
        path, fps=options.fps, units=options.units, up=options.up, mapping=options.mapping, subject=options.subject
    )
    fit = fit_markers(prior, take.positions, take.labels, fps=take.fps, noise=options.noise, floor=options.level)
    line = f"{take.description}; marker residual {_residual(fit.residual, 'labels')}"
    return SurfaceFit(fit.motion, fit.converged, take.up, take.unit, line)


def fit_cloud_files(prior: "Prior", path: Path, options: FitOptions) -> SurfaceFit:
    """Fit the open body to point clouds or depth images."""
    from nrmf_jax.fitting.surface.points import fit_points
    from nrmf_jax.io.body_file import load_body
    from nrmf_jax.io.clouds import read_clouds

    scan = read_clouds(path, fps=options.fps, units=options.units, up=options.up, sensor=options.sensor)
    body = load_body()
    fit = fit_points(
        prior, body, scan.clouds, fps=scan.fps, sensor=scan.sensor, noise=options.noise, floor=options.level
    )
    line = f"{scan.description}; median distance to the skin {_residual(fit.residual, 'mask, --up and --sensor')}"
    return SurfaceFit(fit.motion, fit.converged, scan.up, scan.unit, line, body, fit.betas)


def _residual(metres: float, suspects: str) -> str:
    return f"{1000 * metres:.1f} mm" + (f", which is poor: check the {suspects}" if metres > _POOR else "")
