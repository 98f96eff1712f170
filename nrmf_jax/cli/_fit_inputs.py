"""What `nrmf fit` does with each kind of input. Each imports only what it needs, so that the command starts fast."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nrmf_jax.body import keypoints
from nrmf_jax.body.motion import Motion
from nrmf_jax.cli import _surface
from nrmf_jax.cli._fit_options import FitOptions
from nrmf_jax.cli._options import find_inputs, plan_outputs, protect_inputs
from nrmf_jax.errors import InputError
from nrmf_jax.io import joints_file
from nrmf_jax.io.amass import SmplTake, read_amass, up_rotation, write_amass, write_result
from nrmf_jax.io.detections import holds_frames
from nrmf_jax.prior.model import Prior

if TYPE_CHECKING:
    from nrmf_jax.body.model import BodyModel

_ROTATIONS = (".npz", ".smpl", ".bvh", ".amc")
_READABLE = tuple(dict.fromkeys((".npy", ".json", *_surface.SUFFIXES, *_ROTATIONS)))
_WRITABLE = (".npz", ".bvh", ".glb", ".smpl")
Outcome = tuple[str, bool]  # a line to print, and whether the fit converged


class Job(NamedTuple):
    """One take to fit. Only the views of several cameras make more than one source."""

    sources: tuple[Path, ...]
    target: Path
    prior: Prior
    body: "BodyModel | None"
    options: FitOptions

    def write(self, motion: Motion, *, up: str, betas: np.ndarray | None = None, **extras: Any) -> None:
        """Write a result in the format that the target's suffix names."""
        if self.target.suffix.lower() == ".npz":
            extras |= {} if self.options.unit == 1 else {"metres_per_unit": self.options.unit}
            write_result(self.target, motion, betas=betas, body=self.body, up=up, extras=extras)
        else:
            from nrmf_jax.io.takes import write_take

            write_take(self.target, motion, body=self.body)


def plan(
    inputs: Sequence[Path], output: Path, *, to: str | None, overwrite: bool, options: FitOptions
) -> dict[tuple[Path, ...], Path]:
    """The sources of each take, and its output. What is wrong with the outputs is refused before any work is done."""
    suffix = f".{to or 'npz'}"
    jobs: dict[tuple[Path, ...], Path]
    if options.cameras:
        views = tuple(find_inputs(inputs, (".json", ".npy"), whole=holds_frames))
        is_file = output.suffix and not output.is_dir()
        jobs = {views: output if is_file else output / (inputs[0].absolute().stem + suffix)}
    else:
        outputs = plan_outputs(inputs, output, _READABLE, suffix=suffix, overwrite=overwrite, whole=_is_one_take)
        jobs = {(source,): target for source, target in outputs.items()}
    for target in jobs.values():
        if target.suffix.lower() not in _WRITABLE:
            raise InputError(f"{target}: cannot write this kind of file; end its name in one of {', '.join(_WRITABLE)}")
        if to and target.suffix.lower() != f".{to}":
            raise InputError(f"{target}: its suffix disagrees with --to {to}; drop one of them")
    if len(jobs) > 1 and (options.picture or options.estimates):
        raise InputError("--picture and --estimates belong to one take; fit the inputs one by one")
    if options.picture and options.picture.suffix.lower() != ".png":
        raise InputError(f"{options.picture}: cannot be drawn to; end its name in .png")
    if not overwrite:
        protect_inputs([*inputs, *filter(None, [options.estimates])], jobs.values())
    return jobs


def run(job: Job) -> Outcome:
    """Read, fit and write one take."""
    with _naming(job):
        return _kind(job)(job)


def _is_one_take(folder: Path) -> bool:
    return holds_frames(folder) or _surface.is_surface(folder)


@contextlib.contextmanager
def _naming(job: Job) -> Iterator[None]:
    """Begin errors with the inputs' names, unless they name a file already."""
    try:
        yield
    except InputError as error:
        files = [*job.sources, job.target, *(value for value in vars(job.options).values() if isinstance(value, Path))]
        if str(error).startswith(tuple(f"{file}{end}" for file in files for end in ":/\\")):
            raise
        raise InputError(f"{', '.join(map(str, job.sources))}: {error}") from None


def _kind(job: Job) -> Callable[[Job], Outcome]:
    source, options = job.sources[0], job.options
    suffix = source.suffix.lower()
    if options.cameras or suffix == ".json" or holds_frames(source):
        return _video
    if suffix == ".npy" and source.is_file():
        array = joints_file.read_array(source)
        count = array.shape[-2] if array.ndim > 1 else 0
        if count == len(job.prior.skeleton.names) and not options.layout:
            return _points
        if count in keypoints.COUNTS or options.layout:
            return _video if joints_file.holds_pixels(array) else _points
        return _on_surface if _surface.is_surface(source) else _points
    if _surface.is_surface(source):
        return _on_surface
    if suffix in _ROTATIONS:
        return _rotations
    raise InputError(f"not a kind of file that can be fitted; give one of {', '.join(_READABLE)}")


def _points(job: Job) -> Outcome:
    """3D joints or 3D keypoints."""
    (source,), prior, options = job.sources, job.prior, job.options
    options.only("3D points", "noise", "layout")
    array, joints, up = joints_file.read_array(source), len(prior.skeleton.names), options.up or "y"
    count = array.shape[-2] if array.ndim > 1 else 0
    are_keypoints = bool(options.layout) or (count != joints and count in keypoints.COUNTS)
    points, confidence = joints_file.split_confidence(source, array, count if are_keypoints else joints)
    points = np.where(np.isfinite(points), points, np.nan) @ up_rotation(up).T * options.unit
    advice = joints_file.check_size(points, confidence, prior.skeleton, unit=options.unit, up=options.up)
    given: dict[str, Any] = {"fps": options.rate, "noise": options.noise_in_metres, "floor": options.floor_in_metres}
    if are_keypoints:
        from nrmf_jax.fitting.video.keypoints import fit_keypoints_3d

        scored = np.dstack([points, np.ones(points.shape[:2]) if confidence is None else confidence])
        layout = keypoints.choose_layout(scored, options.layout)
        result, kind = fit_keypoints_3d(prior, scored, layout=layout, **given), f"3D {layout} keypoints"
    else:
        from nrmf_jax.fitting.joints import fit_joints

        result, kind = fit_joints(prior, points, confidence=confidence, **given), "3D joints"
    job.write(result.motion, up=up)
    return f"{kind}, {_extent(result.motion)}{advice}", bool(result.converged)


def _video(job: Job) -> Outcome:
    """2D keypoints."""
    from nrmf_jax.fitting.video.camera import guess_camera
    from nrmf_jax.io.calibration import read_cameras
    from nrmf_jax.io.video import fit_keypoints

    options, cameras = job.options, None
    lens = ("cameras",) if options.cameras else ("image_size", "focal")
    kind = "calibrated 2D keypoints" if options.cameras else "2D keypoints"
    options.only(kind, "noise", "layout", "height", "person", "estimates", "picture", *lens)
    if options.cameras:
        cameras = list(read_cameras(options.cameras, scale=options.unit).values())
    elif options.image_size:
        cameras = [guess_camera(options.image_size, options.focal)]
    elif options.focal is not None:
        raise InputError("--focal needs --image-size, which tells where the image's centre is")
    result = fit_keypoints(
        job.prior,
        *job.sources,
        cameras=cameras,
        layout=options.layout,
        fps=options.rate,
        noise=options.noise,
        floor=options.floor_in_metres,
        up=options.up,
        height=options.height,
        person=options.person or 0,
        estimates=_read_estimates(options.estimates, job).motion if options.estimates else None,
    )
    frames, turn = result.motion.frames, np.eye(4)
    turn[:3, :3] = up_rotation(result.up)
    job.write(
        result.motion,
        up=result.up,
        camera_matrix=np.stack([camera.matrix for camera in result.cameras]),
        camera_extrinsics=np.stack([camera.extrinsics(frames) @ turn for camera in result.cameras], 1, dtype="f4"),
    )
    if options.picture:
        from nrmf_jax import viz
        from nrmf_jax.io.atomic import atomic_path

        with atomic_path(options.picture) as scratch:
            viz.reprojection(result).save(scratch)

    (focal, _, x), (_, _, y), _ = result.cameras[0].matrix
    setting = f"{result.up.upper()} up"
    if not options.cameras:
        size = f"{'' if options.image_size else 'guessed '}image {2 * x:.0f} x {2 * y:.0f}"
        setting = f"{size}, {'' if options.focal else 'guessed '}focal length {focal:.0f} px"
    seen = result.keypoints[..., 2].max(-1) > 0
    unused = "".join(
        f"; nobody in {s} matches the other views" for s, v in zip(job.sources, seen, strict=True) if not v.any()
    )
    line = f"2D {result.layout} keypoints, {_extent(result.motion)}, the person seen in {seen.any(0).sum()}; {setting}"
    return f"{line}; median reprojection error {result.residual:.1f} px{unused}", result.converged


def _rotations(job: Job) -> Outcome:
    """A regressor's estimates, or any other file of rotations."""
    from nrmf_jax.fitting.video.estimates import refine_estimates
    from nrmf_jax.io import estimates, npz, takes

    (source,), options, floor = job.sources, job.options, job.options.floor_in_metres
    options.only("rotations", "mapping")
    if source.suffix.lower() == ".npz" and not estimates.is_take(npz.read_npz(source)):
        found = _read_estimates(source, job)
        description = f"SMPL estimates, {found.up.upper()} up, {_extent(found.motion)}"
        take = takes.Take(found.motion, description, source, found)
        floor = None if floor == "estimate" and not options.up else floor  # a camera's frame is not level
    else:
        rig: dict[str, Any] = {name: getattr(options, name) for name in ("fps", "units", "up", "mapping")}
        take = takes.read_take(source, skeleton=job.prior.skeleton, body=job.body, **rig)
    result = refine_estimates(job.prior, take.steadied(), floor=floor)
    takes.write_take(job.target, result.motion, like=take, body=job.body)
    return take.description, bool(result.converged)


def _read_estimates(path: Path, job: Job) -> SmplTake:
    from nrmf_jax.io.estimates import read_estimates

    return read_estimates(path, fps=job.options.fps, up=job.options.up, body=job.body)


def _on_surface(job: Job) -> Outcome:
    """Markers, point clouds and depth images."""
    options = job.options
    options.only("markers or points", "noise", "mapping", "subject", "sensor")
    given: dict[str, Any] = {n: getattr(options, n) for n in ("fps", "units", "up", "mapping", "subject", "sensor")}
    given |= {"floor": options.floor_in_metres, "noise": options.noise_in_metres}
    with tempfile.TemporaryDirectory() as folder:
        outcome = _surface.fit_surface(job.prior, job.sources[0], Path(folder, "fit.npz"), **given)
        take = read_amass(Path(folder, "fit.npz"))
    if job.body is None and job.target.suffix.lower() == ".npz":
        unit = {} if options.unit == 1 else {"metres_per_unit": np.array(options.unit)}
        write_amass(job.target, dataclasses.replace(take, extras={**take.extras, **unit}))
    else:
        same_body = job.body is not None and str(take.extras.get("body")) == job.body.name
        job.write(take.motion, up=take.up, betas=take.betas if same_body else None)
    return outcome


def _extent(motion: Motion) -> str:
    return f"{motion.frames} frame{'s' * (motion.frames != 1)} at {motion.fps:g} fps"
