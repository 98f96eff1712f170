"""Any file as observations, and its fit.

A new kind of input is a member of `detect.kinds.Kind`, a case in its `kind_of`, a `FileSource`, and a row of `SOURCES`.
"""

import dataclasses
import itertools
import os
import pkgutil
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nrmf_jax.body.model import BodyModel
from nrmf_jax.detect.kinds import Kind, kind_of, unusable
from nrmf_jax.errors import InputError, naming
from nrmf_jax.files import checks, paths
from nrmf_jax.files.options import File, Files, FitOptions, Progress, as_paths, check_samples
from nrmf_jax.files.paths import Item
from nrmf_jax.files.samples import sample_paths, unstack
from nrmf_jax.files.sources.source import FileSource
from nrmf_jax.fitting.floor import Floor
from nrmf_jax.fitting.observation import Observation
from nrmf_jax.fitting.result import Fit, trusting_up_axis
from nrmf_jax.io.video_file import CODECS
from nrmf_jax.prior.model import Prior

_EVERY_KIND = ("samples", "seed", "fps", "floor", "up", "character")
_FILMED = ("noise", "height", "seated", "person", "estimates", "picture")
_LENS = ("image_size", "focal")
# Each kind's class in `sources`, which is imported only when it is needed, and the other options that apply to it.
SOURCES = {
    Kind.PIXELS: ("images:KeypointFiles", (*_FILMED, *_LENS, "layout")),
    Kind.FILM: ("images:Films", (*_FILMED, "focal", "detector", "detections", "overlay")),
    Kind.POINTS: ("points:PointArray", ("units", "noise", "layout")),
    Kind.LIFTED: ("points:LiftedPoints", ("noise", "layout", "person")),
    Kind.MARKERS: ("surfaces:MarkerFile", ("units", "noise", "mapping", "subject")),
    Kind.CLOUDS: ("surfaces:CloudFiles", ("units", "noise", "sensor")),
    Kind.GENERATED: ("rotations:GeneratedMotion", ("noise", "person")),
    Kind.RIG: ("rotations:RotationFile", ("units", "rest", "mapping", "clip")),
    Kind.SMPL: ("rotations:RotationFile", ()),
    Kind.ESTIMATES: ("rotations:RotationFile", ("person",)),
}
# The options that name a file to be written beside the result, and its suffixes.
SIDE_OUTPUTS = {"picture": (".png",), "overlay": (*CODECS, ".png", ".jpg"), "detections": (".json",)}
_PER_UNIT = {"mm": 1000.0, "px": 1.0, "degrees": 180 / np.pi}


@dataclasses.dataclass(frozen=True)
class Observed:
    """What a file holds, as the arguments of `fit`.

    Attributes:
      observations: In metres with Y up. For an uncalibrated camera, the world is its own frame with Y turned up.
      fps: Their frame rate.
      floor: As it was given, except that it is None where the world is not level.
      up: The file's own up axis.
    """

    observations: tuple[Observation, ...]
    fps: float
    floor: Floor
    up: str


@dataclasses.dataclass(frozen=True)
class FittedFile:
    """The fit of a file.

    Attributes:
      fit: In metres with Y up.
      description: How the file was read and how well it is explained, in one line.
      residual: The fit's, in `residual_unit`.
      residual_unit: "mm", "px" or "degrees".
      others: A video's further shots and people, by names such as "shot2.person1". Each is written beside the output,
        with that name before the suffix.
      beside: The files that were written beside the output: those, samples, and cameras that were found.
    """

    fit: Fit
    description: str
    residual: float
    residual_unit: str
    others: Mapping[str, Fit] = dataclasses.field(default_factory=dict)
    beside: tuple[str, ...] = ()


def read_observations(prior: Prior, path: Files, *, body: BodyModel | None = None, **options: Any) -> Observed:
    """Read any file that `fit_file` takes, in order to combine it with other observations in `fit`.

    Args:
      prior: From `load_prior`. Its joints are the ones to look for.
      path: A file or a folder of frames; with `cameras`, a list with one for each camera.
      body: From `load_body`: the model of SMPL parameters, and the skin for point clouds.
      options: The fields of `FitOptions`. Calibrated cameras need `up`.
    """
    item, known = _one_take(prior, path, None, body, False, options)
    with naming(item.name, *item.inputs, *files_in(known)):
        source = _open(item, prior, body, known)
        return Observed(tuple(source.observations()), source.fps, source.floor, source.up)


def fit_file(
    prior: Prior,
    path: Files,
    *,
    output: File | None = None,
    body: BodyModel | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> FittedFile:
    """Fit one take of video, 2D or 3D keypoints, joints, markers, point clouds or rotations, as `nrmf fit` does.

    Args:
      prior: From `load_prior`.
      path: A file or a folder of frames; with `cameras`, a list with one for each camera.
      output: Where to write the result, in the format that the suffix names.
      body: From `load_body`. The fit is then on its bones, and finds its betas.
      overwrite: Allow an output to replace an input.
      progress: Called for each frame of a video with the stage, the frames that are done, and their total.
      options: The fields of `FitOptions`.

    Raises:
      InputError: The file cannot be read, or is no body as it was read.
    """
    item, known = _one_take(prior, path, output, body, overwrite, options)
    return fit_item(item, prior, body, known, progress)


def fit_item(
    item: Item, prior: Prior, body: BodyModel | None, options: FitOptions, progress: Progress | None
) -> FittedFile:
    """`fit_file` after its checks."""
    with naming(", ".join(item.inputs), *item.inputs, item.output, *files_in(options)):
        source = _open(item, prior, body, item.select(options), progress)
        result = trusting_up_axis(source.fit()) if options.up else source.fit()
        line = source.conclude(result)
        if item.output:
            source.write(item.target, result)
        others = _write_others(source, item) if source.may_have_others else []
        others += _write_samples(source, item, result) if item.output else []
        source.draw(result)
    residual = _PER_UNIT[source.residual_unit] * float(result.residual)
    description = "; ".join([line, *others, *dict.fromkeys(source.notes)])
    return FittedFile(
        result, description, residual, source.residual_unit, source.others, tuple(map(str, source.beside))
    )


def check_fits(
    items: Sequence[Item], options: FitOptions, joints: int, *, to: str | None, body: object, overwrite: bool
) -> None:
    """Refuse outputs that cannot be written, and options that would do nothing to any input."""
    check_samples(options.samples, options.seed)
    estimates = [options.estimates] if options.estimates else []
    checks.check_formats(
        itertools.chain(estimates, paths.sources(items)),
        paths.targets(items),
        to=to,
        body=body,
        character=options.character,
    )
    read = [value for name, value in options.given().items() if name not in SIDE_OUTPUTS and isinstance(value, Path)]
    written = itertools.chain(paths.targets(items), side_outputs(items, options))
    checks.check_outputs(itertools.chain(read, [body], paths.sources(items)), written, overwrite=overwrite)

    applying = {kind: names for kind, (_, names) in SOURCES.items()}
    if options.cameras:
        applying |= {kind: (*applying[kind], "cameras", "offsets") for kind in paths.VIEWS}
    if options._calibration:
        applying |= {kind: (*set(applying[kind]) - set(_LENS), "units") for kind in paths.VIEWS}
    given = [name for name in options.given() if name not in _EVERY_KIND]
    checks.check_applying(given, (item.source for item in items), applying, lambda file: _kind(file, options, joints))


def side_outputs(items: Sequence[Item], options: FitOptions) -> list[Path]:
    """The files that are written beside the result."""
    for name in ("estimates", *SIDE_OUTPUTS):
        if (path := getattr(options, name)) and len(items) > 1:
            raise InputError(f"`{name}` belongs to one take; fit the inputs one by one")
        if path and name in SIDE_OUTPUTS and path.suffix.lower() not in SIDE_OUTPUTS[name]:
            raise InputError(f"{path}: cannot be written; end its name in {' or '.join(SIDE_OUTPUTS[name])}")
    each = (paths.for_each_view(path, len(items[0].inputs)) for path in (options.overlay, options.detections))
    return [*filter(None, [options.picture]), *itertools.chain(*each)]


def files_in(options: FitOptions) -> Iterable[Path]:
    return (value for value in vars(options).values() if isinstance(value, Path))


def _write_others(source: FileSource, item: Item) -> list[str]:
    """Put a video's further shots and people beside the output. Returns a remark on each, and on stale ones."""
    if not item.output:
        return [source.conclude(result) for result in source.others.values()]
    output = item.target
    results = {output.with_stem(f"{output.stem}.{name}"): result for name, result in source.others.items()}
    checks.check_outputs([*item.inputs, *files_in(source.options)], results)
    for path, result in results.items():
        source.write(path, result)
        _write_samples(source, item._replace(output=str(path)), result)
    source.beside += results
    pattern = re.compile(rf"{re.escape(output.stem)}(\.shot\d+|\.person\d+)+{re.escape(output.suffix)}")
    found = {output.with_name(name) for name in os.listdir(output.parent) if pattern.fullmatch(name)}
    stale = [f"{path} is left from an earlier run" for path in sorted(found - results.keys())]
    return [f"{path}: {source.conclude(result)}" for path, result in results.items()] + stale


def _write_samples(source: FileSource, item: Item, result: Fit) -> list[str]:
    """Put a fit's alternatives beside its output. Returns a remark on them, if there are any."""
    if result.samples is None:
        return []
    targets = sample_paths(item.target, source.options.samples)
    checks.check_outputs([*item.inputs, *files_in(source.options)], targets)
    for path, motion in zip(targets, unstack(result.samples), strict=True):
        source.write(path, dataclasses.replace(result, motion=motion, markers=None))
    source.beside += targets
    return [f"{len(targets)} sample{'s' * (len(targets) > 1)} from {targets[0]} on"]


def _one_take(
    prior: Prior, path: Files, output: File | None, body: BodyModel | None, overwrite: bool, options: dict[str, Any]
) -> tuple[Item, FitOptions]:
    known = FitOptions(**options)
    inputs = paths.find_views(as_paths(path), known._calibration) if known.cameras else as_paths(path)
    if len(inputs) != 1 and not known.cameras:
        raise InputError(f"there are {len(inputs)} inputs; give one, or the views of one take with their `cameras`")
    item = Item(tuple(map(str, inputs)), None if output is None else str(output))
    check_fits([item], known, len(prior.skeleton.names), to=None, body=body, overwrite=overwrite)
    checks.check_character(known.character, paths.targets([item]))
    return item, known


def _open(
    item: Item, prior: Prior, body: BodyModel | None, options: FitOptions, progress: Progress | None = None
) -> FileSource:
    if (kind := _kind(item.source, options, len(prior.skeleton.names))) not in SOURCES:
        raise unusable(item.source, kind)
    if options.person == "all" and kind not in paths.VIEWS:
        raise InputError(f"read as {kind.value}, to which `person='all'` does not apply; give a number")
    source = pkgutil.resolve_name(f"nrmf_jax.files.sources.{SOURCES[kind][0]}")
    return source(as_paths(item.inputs), prior, body, options, progress)


def _kind(file: Path, options: FitOptions, joints: int) -> Kind:
    kind = kind_of(file, joints=joints, layout=options.layout)
    return Kind.PIXELS if options.cameras and kind is Kind.POINTS else kind
