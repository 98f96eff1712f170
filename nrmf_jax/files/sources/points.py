"""Joints and keypoints in space."""

from typing import Any

import numpy as np

from nrmf_jax.body import keypoints
from nrmf_jax.body.layouts import is_blazepose
from nrmf_jax.detect.points import Points, follow_pose, read_points
from nrmf_jax.detect.size import check_size
from nrmf_jax.detect.tables import read_keypoint_table
from nrmf_jax.files.sources.source import FileSource, extent
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.sources.keypoints import Keypoints
from nrmf_jax.io import joints_file
from nrmf_jax.io.detections import read_detections
from nrmf_jax.io.point_table import TABLES
from nrmf_jax.io.smpl_take import up_rotation
from nrmf_jax.tasks import joints, points

_UNMIRROR = np.array([-1, 1, 1, 1])  # MMPose writes a camera's (x, y, z) as (-x, z, -y), which is left-handed


class PointArray(FileSource):
    """The prior's own joints, which are taken as they are given; or another program's points."""

    foreign: Points | None = None

    def read(self) -> None:
        if self.path.suffix.lower() in TABLES:
            return self.read_table()
        array = joints_file.read_array(self.path)
        count = array.shape[-2] if array.ndim > 1 else 22
        positions, self.confidence = joints_file.split_confidence(self.path, array, count)
        positions = np.where(np.isfinite(positions), positions, np.nan)
        if count != len(self.prior.skeleton.names) or self.options.layout:
            scores = np.ones(positions.shape[:2]) if self.confidence is None else self.confidence
            self.read_layout(np.dstack([positions, scores]), self.options.up)
            return
        self.joints = positions @ up_rotation(self.up).T * self.unit
        self.kind = "3D joints"
        self.found = check_size(self.joints, self.confidence, self.prior.skeleton, unit=self.unit, up=self.options.up)

    def read_table(self) -> None:
        scored, _, table = read_keypoint_table(self.path, self.options.layout)
        self.fps = table.fps if table.fps and self.options.fps is None else self.fps
        self.notes += table.notes
        self.read_layout(scored[:, 0], self.options.up)

    def read_layout(self, scored: np.ndarray, up: str | None) -> None:
        self.foreign = seen = read_points(scored, up=up, **self.chosen("layout", "units"))
        self.kind = f"3D {seen.layout} points" if "," not in seen.layout else "3D points in the given order"
        self.found = seen.found
        self.up = seen.up
        self.unit = seen.unit
        if self.floor == "estimate" and (seen.in_place or seen.up == "-y"):  # A camera's frame is not level.
            self.floor = None

    def observations(self) -> list[Observation]:
        if not self.foreign:
            return [Joints(self.joints, self.confidence, self.options.noise)]
        positions, scores = self.foreign.points[..., :3], self.foreign.points[..., 3]
        if positions.shape[1] != len(keypoints.NAMES):
            return [Joints(positions, scores / scores.max(), self.options.noise)]
        places = (keypoints.BLAZEPOSE if is_blazepose(self.foreign.layout) else keypoints.USUAL).places
        return [Keypoints(positions, (scores / scores.max()) ** 2, self.options.noise, places)]

    def fit(self) -> Fit:
        if self.foreign:
            return points.fit_in_space(self.prior, self.foreign, **self.settings())
        return joints.fit_joints(self.prior, self.joints, confidence=self.confidence, **self.settings())

    def describe(self, result: Fit) -> str:
        return f"{self.kind}, {extent(result.motion)}{self.found}; residual {1000 * float(result.residual):.1f} mm"

    def extras(self, result: Fit) -> dict[str, Any]:
        return {} if self.unit == 1 else {"joints_unit": self.unit}


class LiftedPoints(PointArray):
    """One person of MMPose's 3D results."""

    def read(self) -> None:
        people = read_detections(self.path).people
        self.notes.append("X was negated, since MMPose's axes are mirrored")
        if (crowd := max(map(len, people))) > 1:
            self.notes.append(f"up to {crowd} people at once, told apart only by their poses; see `person`")
        self.read_layout(follow_pose(people, self.options._one_person or 0) * _UNMIRROR, self.options.up or "z")
