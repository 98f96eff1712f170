"""Videos, and keypoints in images."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from nrmf_jax import viz
from nrmf_jax.body.axes import to_y_up
from nrmf_jax.body.camera import Camera
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect.several_views import AUTO, describe_timing, doubts
from nrmf_jax.detect.shots import is_unposed
from nrmf_jax.detect.tables import read_view
from nrmf_jax.detect.travel import shows_feet
from nrmf_jax.detect.video import Footage, read_takes
from nrmf_jax.detect.watching import watch_all
from nrmf_jax.errors import InputError
from nrmf_jax.files.paths import for_each_view
from nrmf_jax.files.sources.source import FileSource, extent
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit, Status, trusting_up_axis
from nrmf_jax.fitting.views import Views
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.calibration import read_cameras, write_cameras
from nrmf_jax.io.detections import Detections, write_detections
from nrmf_jax.io.smpl_take import SmplTake, up_rotation
from nrmf_jax.tasks import video
from nrmf_jax.tasks.people import fit_people

_MOSTLY = 0.9  # the quantile of the frames' counts of people that is told, since detectors see ghosts now and then
_MOVEMENTS = {
    "unknown": "too little background to track, so the camera is taken as fixed",
    "fixed": "a fixed camera",
    "turning": "the camera turns by up to {degrees:.0f} degrees",
    "travelling": "the camera travels {metres:.1f} m and turns by up to {degrees:.0f} degrees",
}
_BY_FEET = 0.25  # the share of a camera's steps that the background may leave open without a remark


class _Take(NamedTuple):
    """One person in one shot."""

    shot: int
    person: int
    footage: Footage
    fit: Fit


class KeypointFiles(FileSource):
    """2D keypoints, in one file or folder for each camera."""

    residual_unit = "px"
    may_have_others = True

    def detect(self) -> Sequence[Detections]:
        return [read_view(path, self.options.layout) for path in self.paths]

    def read(self) -> None:
        options = self.options
        cameras = self._cameras(options._calibration) if options._calibration else options.cameras and AUTO
        self.views = self.detect()
        known = self.chosen("layout", "fps", "focal", "offsets")
        self.shots = read_takes(self.views, cameras, person=options.person or 0, size=options.image_size, **known)
        self.footage = next(footage for people in self.shots.values() for footage in people.values())
        self.fps = self.footage.fps
        self.notes += [*self._left_aside(), *describe_timing(self.footage.timing), *doubts(self.footage.timing)]
        self.estimates = self._read_estimates(options.estimates) if options.estimates else None

    def observations(self) -> list[Observation]:
        if sum(map(len, self.shots.values())) > 1:
            raise InputError("it holds several shots or people, which are no observations of one take; use `fit_file`")
        if self.footage.self_calibrated:
            raise InputError("cameras that are found are only levelled in a fit; use `fit_file`, and then its cameras")
        if not self.options.cameras:  # The world is the camera's own frame, which is not level.
            self.up = "-y"
            self.floor = None
        elif not self.options.up:
            raise InputError("the vertical of a calibration is only detected in a fit; give `up`")
        if self.options.seated:
            raise InputError("`seated` needs the vertical, which is only found in a fit; drop it, or use `fit_file`")
        if self.estimates:
            raise InputError("`estimates` are only aligned with the keypoints in a fit; drop them, or use `fit_file`")
        return [video.observe_turned(self.footage, to_y_up(self.up), self.options.noise, self.options.height)]

    def fit(self) -> Fit:
        known: dict[str, Any] = self.chosen("noise", "up", "height", "seated") | {
            "floor": self.floor,
            "body": self.body,
        }
        known |= self.draws()
        takes = []
        for shot, people in self.shots.items():
            estimates = self._lined_up(self.estimates, next(iter(people.values()))) if self.estimates else None
            fits = fit_people(self.prior, people, estimates=estimates, **known)
            fits = {person: trusting_up_axis(fit) if self.options.up else fit for person, fit in fits.items()}
            takes += [_Take(shot, person, people[person], fit) for person, fit in fits.items()]
        failed = [take for take in takes if take.fit.status > Status.OUT_OF_STEPS]
        self.takes = [take for take in takes if take.fit.status <= Status.OUT_OF_STEPS] or takes
        self.notes += [f"{', '.join(self._names(take))} is left out: {take.fit.reason}" for take in failed]
        self.others = {".".join(self._names(take)).replace(" ", ""): take.fit for take in self.takes[1:]}
        self.up = self.takes[0].fit.up
        return self.takes[0].fit

    def describe(self, result: Fit) -> str:
        assert result.layout
        options, views = self.options, self.views
        take = self._take_of(result)
        which = "".join(f"{name}, " for name in self._names(take))
        start = f" from frame {result.first_frame}" if result.first_frame else ""
        seen = result.keypoints[..., 2].max(-1) > 0
        pairs = zip(self.paths, seen, strict=True)
        unused = "".join(f"; nobody in {path} matches the other views" for path, view in pairs if not view.any())
        crowd = max(int(np.quantile([*map(len, view.people)], _MOSTLY, method="higher")) for view in views)
        others = f" (up to {crowd} people at once; see `person`)" if crowd > 1 and options.person != "all" else ""
        if options.person == "all" and np.isnan(result.floor) and np.isfinite(self.takes[0].fit.floor):
            others = " (not on the others' floor, so of a guessed size)"
        kind = "2D keypoints in the given order" if "," in result.layout else f"2D {result.layout} keypoints"
        kind = "BlazePose's landmarks" if views[0].identities else kind
        return (
            f"{kind}, {which}{extent(result.motion)}{start}, the person seen in {seen.any(0).sum()}{others}; "
            f"{self._describe_camera(take)}; median reprojection error {result.residual:.1f} px{unused}"
        )

    def extras(self, result: Fit) -> dict[str, Any]:
        assert result.cameras
        turn = np.eye(4)
        turn[:3, :3] = up_rotation(self.up)
        extrinsics = [camera.extrinsics(result.motion.frames) @ turn for camera in result.cameras]
        return {
            "camera_matrix": np.stack([camera.matrix for camera in result.cameras]),
            "camera_extrinsics": np.stack(extrinsics, 1, dtype="f4"),
            "first_frame": self._take_of(result).footage.first,
            **({"camera_offsets": result.offsets, **super().extras(result)} if self.options.cameras else {}),
        }

    def write(self, path: Path, result: Fit) -> None:
        super().write(path, result)
        if self.footage.self_calibrated and result is self.takes[0].fit:
            write_cameras(calibration := path.with_suffix(".cameras.toml"), result.cameras)
            self.beside.append(calibration)
            self.notes.append(f"the cameras are in {calibration}")

    def draw(self, result: Fit) -> None:
        if self.options.picture:
            with atomic_path(self.options.picture) as scratch:
                viz.reprojection(result).save(scratch)

    def _take_of(self, result: Fit) -> _Take:
        return next(take for take in self.takes if take.fit.keypoints is result.keypoints)

    def _left_aside(self) -> Iterator[str]:
        """What the detector found and the fit does not use."""
        if self.footage.shot and (count := len(self.views[0].shots)) > len(self.shots):
            yield f"{count - len(self.shots)} of the {count} shots left out, for hardly showing the person"
        for path, view, camera in zip(self.paths, self.views, self.footage.cameras, strict=True):
            if len(view.shots) > 1 and not self.footage.shot:
                yield f"{path} seems to have a cut at frame {view.shots[1].start}, which the calibration ignores"
            turns = any(shot.rotations is not None for shot in view.shots)
            if turns and camera.rotation.ndim == 2 and not (self.footage.shot and is_unposed(camera)):
                yield f"the camera of {path} seems to move, but is calibrated as fixed"

    def _names(self, take: _Take) -> list[str]:
        """What tells a take from the others of its input."""
        shots = [f"shot {take.shot}"] if take.footage.shot and len(self.views[0].shots) > 1 else []
        return shots + ([f"person {take.person}"] if self.options.person == "all" else [])

    def _describe_camera(self, take: _Take) -> str:
        options, footage = self.options, take.footage
        camera = footage.cameras[0]
        if footage.self_calibrated:
            focals = ", ".join(f"{each.matrix[0, 0]:.0f}" for each in footage.cameras)
            scale = options.height or video.STANDARD_HEIGHT
            setting = f"cameras found, with focal lengths of {focals} px, for a person of {scale:g} m"
        elif options.cameras:
            setting = f"{self.up.upper()} up"
        else:
            (focal, _, x), (_, _, y), _ = camera.matrix
            size = f"{'' if options.image_size or self.views[0].size else 'guessed '}image {2 * x:.0f} x {2 * y:.0f}"
            source = "" if options.focal else f"{footage.shot.focal_source if footage.shot else 'guessed'} "
            setting = f"{size}, {source}focal length {focal:.0f} px"
        if not footage.shot or not is_unposed(camera) or footage.pixels.shape[1] == 1:
            return setting
        degrees = np.degrees(np.max(Rotation.from_matrix(camera.rotation).magnitude()))
        poses = take.fit.cameras[0].extrinsics(take.fit.motion.frames)
        centres = np.einsum("txy,tx->ty", poses[..., :3], poses[..., 3])
        metres = np.linalg.norm(np.diff(centres, axis=0), axis=-1).sum()
        movement = _MOVEMENTS[footage.shot.camera].format(degrees=degrees, metres=metres)
        return f"{setting}, {movement}{self._doubt_of_travel(take.shot)}"

    def _doubt_of_travel(self, number: int) -> str:
        """A shot's first person measures its camera's travel."""
        footage = next(iter(self.shots[number].values()))
        if not footage.shot or footage.shot.camera != "travelling":
            return ""
        seen = np.asarray(Views.through(footage.cameras, footage.pixels).confidence)[: footage.pixels.shape[1], 0] > 0
        if not shows_feet(seen if footage.outside is None else seen & ~footage.outside[0]):
            return ", but no feet are seen to measure that by, so THE PATH IS UNRELIABLE"
        if footage.shot.steps is None or np.isnan(footage.shot.steps).mean() > _BY_FEET:
            return ", judging by the feet where the background does not tell, so the path is rough"
        return ""

    def _cameras(self, path: Path) -> list[Camera]:
        cameras = list(read_cameras(path, scale=self.unit).values())
        if len(cameras) != (views := len(self.paths)):
            raise InputError(f"there are {len(cameras)} cameras for {views} views; give one for each, in order")
        return cameras

    def _read_estimates(self, path: Path) -> SmplTake:
        """Any file of rotations, with NaN in the frames that it skips."""
        from nrmf_jax.tasks.takes import read_take  # slow to import

        if (person := self.options.person or 0) == "all":
            raise InputError("`estimates` are of one person; choose that one with `person`")
        take = read_take(path, fps=self.options.fps, body=self.body)
        if isinstance(take.source, SmplTake) and take.source.people > 1:  # Otherwise `person` is about the keypoints.
            self.notes.append(f"{path} holds {take.source.people} people, of whom `person={person}` was used")
            take = read_take(path, fps=self.options.fps, body=self.body, person=person)
        return take.source if isinstance(take.source, SmplTake) else SmplTake(take.motion)

    def _lined_up(self, take: SmplTake, footage: Footage) -> Motion | None:
        """The estimates at the frames of the keypoints, by their numbers. Unnumbered ones count from 0."""
        motion = take.motion
        frames, first = footage.pixels.shape[1], footage.first
        if take.first is None and motion.frames == frames:
            return motion
        rows = first + np.arange(frames)
        shown = np.ones(frames, bool)
        # Regressors count the frames that a video stores, and we count those that were dropped too.
        if (stored := self.views[0].stored) is not None and (take.first or 0) + motion.frames <= len(stored):
            shown = np.isin(rows, stored)
            rows = np.searchsorted(stored, rows)
        rows -= take.first or 0
        inside = shown & (rows >= 0) & (rows < motion.frames)
        if take.first is not None and not inside.any() and len(self.shots) > 1:
            self.notes.append(f"the estimates do not cover the shot from frame {first}")
            return None
        if not (inside[shown].all() if take.first is None else inside.any()):
            has = f"{motion.frames} frames" + ("" if take.first is None else f" from number {take.first}")
            raise InputError(
                f"{self.options.estimates}: has {has}, and the keypoints are of frames {first} to "
                f"{first + frames - 1}; give estimates of the same frames, with their `frame_ids`"
            )
        if not inside[shown].all():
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
            fits = [take.fit for take in self.takes]
            viz.overlay(fits, self.paths, overlays, progress=self._stage("drawing"))

    def _stage(self, label: str) -> Callable[[int, int], None] | None:
        return functools.partial(self.progress, label) if self.progress else None
