"""Videos, and keypoints in images."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nrmf_jax import viz
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect.tables import read_view
from nrmf_jax.detect.video import read_footage
from nrmf_jax.detect.watching import watch_all
from nrmf_jax.errors import InputError
from nrmf_jax.files.paths import for_each_view
from nrmf_jax.files.sources.source import Source, extent
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.detections import Detections, write_detections
from nrmf_jax.io.smpl_take import SmplTake, up_rotation
from nrmf_jax.tasks import video

_MOSTLY = 0.9  # the quantile of the frames' counts of people that is told, since detectors see ghosts now and then


class KeypointFiles(Source):
    """2D keypoints, in one file or folder for each camera."""

    residual_unit = "px"

    def detect(self) -> Sequence[Detections]:
        return [read_view(path, self.options.layout) for path in self.paths]

    def read(self) -> None:
        options = self.options
        cameras = self._cameras(options.cameras) if options.cameras else None
        self.views = self.detect()
        known = self.chosen("layout", "fps", "focal")
        self.footage = read_footage(self.views, cameras, person=options.person or 0, size=options.image_size, **known)
        self.fps = self.footage.fps
        self.estimates = self._lined_up(self._read_estimates(options.estimates)) if options.estimates else None

    def observations(self) -> list[Observation]:
        if not self.options.cameras:  # The world is the camera's own frame, which is not level.
            self.up = "-y"
            self.floor = None
        elif not self.options.up:
            raise InputError("the vertical of a calibration is only detected in a fit; give `up`")
        if self.estimates:
            raise InputError("`estimates` are only aligned with the keypoints in a fit; drop them, or use `fit_file`")
        return [video.observe_turned(self.footage, to_y_up(self.up), self.options.noise, self.options.height)]

    def fit(self) -> Fit:
        known = self.chosen("noise", "up", "height") | {"floor": self.floor, "body": self.body}
        result = video.fit_footage(self.prior, self.footage, estimates=self.estimates, **known)
        assert result.up
        self.up = result.up
        return result

    def describe(self, result: Fit) -> str:
        assert result.cameras and result.layout and result.keypoints is not None
        options, views = self.options, self.views
        (focal, _, x), (_, _, y), _ = result.cameras[0].matrix
        setting = f"{self.up.upper()} up"
        if not options.cameras:
            size = f"{'' if options.image_size or views[0].size else 'guessed '}image {2 * x:.0f} x {2 * y:.0f}"
            setting = f"{size}, {'' if options.focal else 'guessed '}focal length {focal:.0f} px"
        seen = result.keypoints[..., 2].max(-1) > 0
        pairs = zip(self.paths, seen, strict=True)
        unused = "".join(f"; nobody in {path} matches the other views" for path, view in pairs if not view.any())
        crowd = max(int(np.quantile([*map(len, view.people)], _MOSTLY, method="higher")) for view in views)
        others = f" (up to {crowd} people at once; see `person`)" if crowd > 1 else ""
        kind = "2D keypoints in the given order" if "," in result.layout else f"2D {result.layout} keypoints"
        kind = "BlazePose's landmarks" if views[0].identities else kind
        return (
            f"{kind}, {extent(result.motion)}, the person seen in {seen.any(0).sum()}{others}; {setting}; "
            f"median reprojection error {result.residual:.1f} px{unused}"
        )

    def extras(self, result: Fit) -> dict[str, Any]:
        assert result.cameras
        turn = np.eye(4)
        turn[:3, :3] = up_rotation(self.up)
        extrinsics = [camera.extrinsics(result.motion.frames) @ turn for camera in result.cameras]
        return {
            "camera_matrix": np.stack([camera.matrix for camera in result.cameras]),
            "camera_extrinsics": np.stack(extrinsics, 1, dtype="f4"),
            **(super().extras(result) if self.options.cameras else {}),
        }

    def draw(self, result: Fit) -> None:
        if self.options.picture:
            with atomic_path(self.options.picture) as scratch:
                viz.reprojection(result).save(scratch)

    def _cameras(self, path: Path) -> list[Camera]:
        cameras = list(read_cameras(path, scale=self.unit).values())
        if len(cameras) != (views := len(self.paths)):
            raise InputError(f"there are {len(cameras)} cameras for {views} views; give one for each, in order")
        return cameras

    def _read_estimates(self, path: Path) -> SmplTake:
        """Any file of rotations, with NaN in the frames that it skips."""
        from nrmf_jax.tasks.takes import read_take  # slow to import

        take = read_take(path, fps=self.options.fps, body=self.body)
        if isinstance(take.source, SmplTake) and take.source.people > 1:  # Otherwise `person` is about the keypoints.
            person = self.options.person or 0
            self.notes.append(f"{path} holds {take.source.people} people, of whom `person={person}` was used")
            take = read_take(path, fps=self.options.fps, body=self.body, person=person)
        return take.source if isinstance(take.source, SmplTake) else SmplTake(take.motion)

    def _lined_up(self, take: SmplTake) -> Motion:
        """The estimates at the frames of the keypoints, by their numbers. Unnumbered ones count from 0."""
        motion = take.motion
        frames, first = self.footage.pixels.shape[1], self.footage.first
        if take.first is None and motion.frames == frames:
            return motion
        rows = first + np.arange(frames) - (take.first or 0)
        inside = (rows >= 0) & (rows < motion.frames)
        if not (inside.all() if take.first is None else inside.any()):
            has = f"{motion.frames} frames" + ("" if take.first is None else f" from number {take.first}")
            raise InputError(
                f"{self.options.estimates}: has {has}, and the keypoints are of frames {first} to "
                f"{first + frames - 1}; give estimates of the same frames, with their `frame_ids`"
            )
        if not inside.all():
            self.notes.append(f"the estimates cover {inside.sum()} of the {frames} frames")
        rows = rows.clip(0, motion.frames - 1)
        rotations = np.where(inside[:, None, None], motion.rotations[rows], np.nan)
        path = np.where(inside[:, None], motion.translation[rows], np.nan)
        return dataclasses.replace(motion, rotations=rotations, translation=path)


class Films(KeypointFiles):
    """Videos, photos and folders of frames."""

    def detect(self) -> Sequence[Detections]:
        options = self.options
        progress = self._stage("detecting")
        views = watch_all(self.paths, person=options.person or 0, detector=options.detector, progress=progress)
        for path, view in zip(for_each_view(options.detections, len(views)), views, strict=False):
            write_detections(path, view)
        return views

    def draw(self, result: Fit) -> None:
        super().draw(result)
        if overlays := for_each_view(self.options.overlay, len(self.paths)):
            viz.overlay(result, self.paths, overlays, progress=self._stage("drawing"))

    def _stage(self, label: str) -> Callable[[int, int], None] | None:
        return functools.partial(self.progress, label) if self.progress else None
