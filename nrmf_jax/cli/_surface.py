"""The part of `nrmf fit` that takes markers, point clouds and depth images."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from nrmf_jax.errors import InputError

if TYPE_CHECKING:
    from nrmf_jax.prior.model import Prior

_MARKERS = (".c3d", ".trc")
SUFFIXES = (*_MARKERS, ".ply", ".npz")
_POOR = 0.03  # metres of residual


def is_surface(path: Path) -> bool:
    """Whether a file or folder is one take of markers, point clouds or depth images."""
    from nrmf_jax.io.clouds import holds_clouds

    return path.suffix.lower() in _MARKERS or holds_clouds(path)


def fit_surface(
    prior: "Prior",
    path: Path,
    target: Path,
    *,
    fps: float | None = None,
    floor: float | Literal["estimate"] | None = "estimate",
    noise: float | None = None,
    units: str | None = None,
    up: str | None = None,
    mapping: Path | None = None,
    subject: str | None = None,
    sensor: Sequence[float] | None = None,
) -> tuple[str, bool]:
    """Fit a take and write the result in its own axes. Returns a line to print, and whether the fit converged."""
    from nrmf_jax.fitting.surface.markers import fit_markers
    from nrmf_jax.fitting.surface.points import fit_points
    from nrmf_jax.io.amass import write_result
    from nrmf_jax.io.body_file import load_body
    from nrmf_jax.io.clouds import read_clouds
    from nrmf_jax.io.marker_takes import read_marker_take

    def run(fit: Any, *arguments: Any, **options: Any) -> Any:
        try:
            return fit(prior, *arguments, noise=noise, floor=floor, **options)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    if path.suffix.lower() in _MARKERS:
        take = read_marker_take(path, fps=fps, units=units, up=up, mapping=mapping, subject=subject)
        result = run(fit_markers, take.positions, take.labels, fps=take.fps)
        write_result(target, result.motion, up=take.up)
        line, suspects = f"{take.description}; marker residual", "labels"
    else:
        scan, body = read_clouds(path, fps=fps, units=units, up=up, sensor=sensor), load_body()
        result = run(fit_points, body, scan.clouds, fps=scan.fps, sensor=scan.sensor)
        write_result(target, result.motion, betas=result.betas, body=body, up=scan.up)
        line, suspects = f"{scan.description}; median distance to the skin", "mask, --up and --sensor"
    advice = f", which is poor: check the {suspects}" if result.residual > _POOR else ""
    return f"{line} {1000 * result.residual:.1f} mm{advice}", result.converged
