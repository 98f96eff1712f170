"""Markers, point clouds and depth images."""

from pathlib import Path
from typing import Any

from nrmf_jax.body.model import BodyModel
from nrmf_jax.detect.clouds import read_clouds
from nrmf_jax.detect.markers import read_marker_take
from nrmf_jax.files.sources.source import FileSource
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.markers import Markers
from nrmf_jax.io.body_file import load_body
from nrmf_jax.tasks import biomechanics, surfaces

_POOR = 0.03  # metres of residual


class MarkerFile(FileSource):
    """A C3D or TRC file, or a table."""

    names_bare_limbs = True

    def read(self) -> None:
        self.take = read_marker_take(self.path, **self.chosen("fps", "units", "up", "mapping", "subject"))
        self.fps = self.take.fps
        self.up = self.take.up
        self.unit = self.take.unit

    def observations(self) -> list[Observation]:
        return [Markers(self.take.positions, self.take.labels, self.options.noise)]

    def fit(self) -> Fit:
        return surfaces.fit_markers(self.prior, self.take.positions, self.take.labels, **self.settings())

    def describe(self, result: Fit) -> str:
        assert result.markers is not None
        usage = self.take.usage(result.markers)
        return f"{self.take.description}; {usage}; marker residual {_residual(result, 'labels')}"

    def write(self, path: Path, result: Fit) -> None:
        if (suffix := path.suffix.lower()) not in biomechanics.SUFFIXES or result.markers is None:
            return super().write(path, result)
        labels = self.take.own_labels if suffix == ".trc" else self.take.labels
        biomechanics.write_biomechanics(path, result.motion, result.markers, labels)


class CloudFiles(FileSource):
    """Point clouds or depth images, which need a body with a skin."""

    body: BodyModel

    def read(self) -> None:
        self.scan = read_clouds(self.path, **self.chosen("fps", "units", "up", "sensor"))
        self.body = self.body or load_body()
        self.fps = self.scan.fps
        self.up = self.scan.up
        self.unit = self.scan.unit
        self.known: dict[str, Any] = {"fps": self.fps, "sensor": self.scan.sensor} | self.chosen("noise")

    def observations(self) -> list[Observation]:
        return [surfaces.observe_points(self.body, self.scan.clouds, **self.known)]

    def fit(self) -> Fit:
        return surfaces.fit_points(
            self.prior, self.body, self.scan.clouds, floor=self.floor, **self.known, **self.draws()
        )

    def describe(self, result: Fit) -> str:
        return f"{self.scan.description}; median distance to the skin {_residual(result, 'mask, `up` and `sensor`')}"


def _residual(result: Fit, suspects: str) -> str:
    metres = float(result.residual)
    return f"{1000 * metres:.1f} mm" + (f", which is poor: check the {suspects}" if metres > _POOR else "")
