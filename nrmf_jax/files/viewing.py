"""Files of motion as a page or a picture."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from nrmf_jax import viz
from nrmf_jax.body.axes import metres_per_unit
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect.generated import read_sample
from nrmf_jax.detect.kinds import Kind, kind_of
from nrmf_jax.errors import InputError
from nrmf_jax.files import checks
from nrmf_jax.files.options import File, Files, ReadOptions, as_paths
from nrmf_jax.files.paths import samples_in
from nrmf_jax.files.siblings import fit_of, scene_of
from nrmf_jax.files.sources.rotations import read_rotations
from nrmf_jax.io.angle_files import read_mot
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.body_file import load_body
from nrmf_jax.io.generated import FPS
from nrmf_jax.io.joints_file import read_array
from nrmf_jax.io.smpl_take import SmplTake, up_rotation

_Shown = viz.Actor | np.ndarray


class _Row(NamedTuple):
    figure: Motion | np.ndarray
    fps: float | None = None  # if its file states one
    betas: np.ndarray | None = None  # if they are the drawn body's
    spread: np.ndarray | None = None
    doubtful: np.ndarray | None = None

    def at(self, fps: float) -> Motion | np.ndarray:
        """The figure. All dots are drawn at one rate, so those of another are resampled."""
        if not isinstance(self.figure, np.ndarray) or self.fps in (None, fps):
            return self.figure
        times = np.arange(0, len(self.figure) - 0.999, self.fps / fps)
        before, share = times.astype(int), (times % 1)[:, None, None]
        return (1 - share) * self.figure[before] + share * self.figure[np.minimum(before + 1, len(self.figure) - 1)]


def view_files(
    inputs: Files,
    output: File,
    *,
    labels: Sequence[str] = (),
    begin: float = 0.0,
    end: float | None = None,
    body: BodyModel | None = None,
    sticks: bool = False,
    scenes: Literal["auto", "one", "each"] = "auto",
    size: int | None = None,
    columns: int | None = None,
    log: Callable[[str], None] = lambda line: None,
    **options: Any,
) -> None:
    """Draw files side by side in a `.html`, `.png` or `.gif`; or plot `.mot` files, or a training run's `curves.jsonl`.

    The arguments are the flags of `nrmf view`. `log` is given a line on how each file was read, and `options` are the
    fields of `ReadOptions`.
    """
    inputs = as_paths(inputs)
    output = Path(output)
    rig = ReadOptions(**options)
    suffix = output.suffix.lower()
    if suffix not in (".html", ".png", ".gif"):
        raise InputError(f"{output}: cannot be drawn to; choose an output that ends in .html, .png or .gif")
    if labels and len(labels) != len(inputs):
        raise InputError(f"{len(labels)} labels for {len(inputs)} inputs; give one for each")
    if not 0 <= begin < math.inf or not (end is None or begin <= end < math.inf):
        raise InputError(f"`begin` {begin:g} and `end` {end} are no span of time; give 0 <= begin <= end")
    for name, value, kinds in (("size", size, (".png", ".gif")), ("columns", columns, (".png",))):
        if value is not None and suffix not in kinds:
            raise InputError(f"{output}: `{name}` applies only to {' and '.join(kinds)}; drop it")
    if scenes not in ("auto", "one", "each"):
        raise InputError(f"`scenes` is {scenes!r}; give 'auto', 'one' or 'each'")
    if sticks and body:
        raise InputError("`sticks` draws no body; drop it or `body`")
    if not inputs:
        raise InputError("no inputs; name at least one file")
    checks.check_outputs(inputs, [output])

    if inputs[0].suffix == ".jsonl":
        if (
            labels
            or begin
            or body
            or sticks
            or rig.given()
            or (end, size, columns, scenes) != (None, None, None, "auto")
        ):
            raise InputError(f"{inputs[0]}: curves take no options; drop them")
        return _plot_curves(inputs, output)

    if inputs[0].suffix.lower() == ".mot":
        if body or sticks or rig.given() or (size, columns) != (None, None) or scenes == "one":
            raise InputError(f"{inputs[0]}: joint angles take only `labels`, `begin` and `end`; drop the others")
        return _plot_angles(
            dict(zip(_labels(inputs, labels), inputs, strict=True)), output, begin, end, scenes == "auto"
        )

    checks.check_reading(rig, inputs, own=sticks)
    size = 300 if size is None else size
    columns = 8 if columns is None else columns
    model = None if sticks else body or load_body()
    read = {
        label + ("" if sample is None else f"#{sample}"): (path, _read(path, rig, model, sample, log))
        for label, path in zip(_labels(inputs, labels), inputs, strict=True)
        for sample in samples_in(path, rig.person)
    }
    fps = rig.fps if rig.fps is not None else next((row.fps for _, row in read.values() if row.fps), 30.0)
    if not 0 < fps < math.inf:
        raise InputError(f"`fps` {fps:g} is impossible; give a positive frame rate")
    rows = _arranged({label: (path, _trim(label, row, fps, begin, end)) for label, (path, row) in read.items()}, scenes)
    with atomic_path(output) as scratch:
        if suffix == ".html":
            scratch.write_text(viz.page(rows, model, fps=fps, title=", ".join(rows)), "utf-8")
        elif suffix == ".gif":
            scratch.write_bytes(viz.gif(rows, model, fps=fps, size=size))
        else:
            viz.contact_sheet(rows, model, fps=fps, columns=columns, size=size).save(scratch, "PNG")


def _arranged(read: dict[str, tuple[Path, _Shown]], scenes: str) -> dict[str, list[_Shown]]:
    """The scenes by label. A sample joins its fit, and the people of one take share a scene, if those are given."""
    if scenes == "each":
        return {label: [shown] for label, (_, shown) in read.items()}
    shown = {label: each for label, (_, each) in read.items()}
    actors = {path: label for label, (path, each) in read.items() if isinstance(each, viz.Actor)}
    for path, label in actors.items():
        if (owner := actors.get(fit_of(path) or Path())) and owner in shown:
            fit, sample = shown[owner], shown.pop(label)
            assert isinstance(fit, viz.Actor) and isinstance(sample, viz.Actor)
            shown[owner] = dataclasses.replace(fit, samples=[*fit.samples, sample.motion])
    groups: dict[object, list[str]] = {}
    for label in shown:
        path = read[label][0]
        groups.setdefault(
            None if scenes == "one" else scene_of(path) if actors.get(path) == label else label, []
        ).append(label)
    return {", ".join(labels): [shown[label] for label in labels] for labels in groups.values()}


def _labels(inputs: list[Path], given: Sequence[str]) -> list[str]:
    """The given labels, or names as short as tell the files apart. Repeats are numbered."""
    names = [path.name for path in inputs]
    labels = list(given) or [path.name if names.count(path.name) == 1 else str(path) for path in inputs]
    return [label if labels.count(label) == 1 else f"{label} ({n})" for n, label in enumerate(labels, 1)]


def _read(path: Path, rig: ReadOptions, body: BodyModel | None, sample: int | None, log: Callable[[str], None]) -> _Row:
    kind = kind_of(path)
    turn = up_rotation(rig.up or "y").T
    if kind is Kind.POINTS and path.suffix.lower() == ".npy":
        return _Row(metres_per_unit(rig.units or "m") * _read_positions(path) @ turn)
    if kind is Kind.GENERATED:
        found = read_sample(path, rig.person if sample is None else sample)
        fps = rig.fps or FPS
        log(f"{path}: {found.program}, {len(found.joints)} frames at {fps:g} fps")
        return _Row(found.joints @ turn, fps)
    try:
        take = read_rotations(path, rig, skeleton="own" if body is None else None, body=body)
    except InputError:
        if body is None or rig.mapping or kind is not Kind.RIG:
            raise
        take = read_rotations(path, rig, skeleton="own")
        log(f"{path}: not recognised as a human, so it is drawn as sticks; if it is one, give `mapping`")
    log(f"{path}: {take.description}")
    # The open body's betas and SMPL's mean nothing to each other.
    extras = take.source.extras if isinstance(take.source, SmplTake) else {}
    betas = take.betas if body and (body.name == "open") == (str(extras.get("body")) == "open") else None

    def stored(name: str, kinds: str, axes: int) -> np.ndarray | None:
        """Another program's array of that name may be anything."""
        array = np.asarray(extras.get(name))
        return array if array.dtype.kind in kinds and array.shape == take.motion.rotations.shape[:axes] else None

    return _Row(take.motion, take.motion.fps, betas, stored("spread", "f", 2), stored("doubtful", "b", 1))


def _read_positions(path: Path) -> np.ndarray:
    points = read_array(path)
    if points.ndim != 3 or points.shape[2] not in (3, 4):
        raise InputError(f"{path}: has shape {points.shape}; save (frames, 22, 3), or 4 with confidence last")
    return np.where((points[..., 3:] > 0).all(-1, keepdims=True), points[..., :3], np.nan)


def _trim(label: str, row: _Row, fps: float, begin: float, end: float | None) -> _Shown:
    figure = row.at(fps)
    fps, count = (figure.fps, figure.frames) if isinstance(figure, Motion) else (fps, len(figure))
    frames = slice(round(begin * fps), None if end is None else round(end * fps) + 1)
    if frames.start >= count > 0:
        raise InputError(f"{label}: ends at {(count - 1) / fps:.2f} s; choose an earlier `begin`")
    if not isinstance(figure, Motion):
        return figure[frames]
    motion = dataclasses.replace(figure, rotations=figure.rotations[frames], translation=figure.translation[frames])
    spread, doubtful = (None if array is None else array[frames] for array in (row.spread, row.doubtful))
    return viz.Actor(motion, spread=spread, doubtful=doubtful, betas=row.betas)


def _plot_angles(files: dict[str, Path], output: Path, begin: float, end: float | None, banded: bool) -> None:
    if output.suffix.lower() != ".png":
        raise InputError(f"{output}: joint angles are drawn as a plot; give an output ending in .png")
    rows = {}
    for label, path in files.items():
        angles = read_mot(path)
        if not (shown := (angles["time"] >= begin) & (angles["time"] <= (math.inf if end is None else end))).any():
            raise InputError(f"{path}: has no frame from `begin` to `end`; choose other times")
        rows[label] = {name: values[shown] for name, values in angles.items()}
    samples = {}
    for label, path in files.items() if banded else ():
        if len(drawn := [other for other in rows if fit_of(files[other]) == path]) > 1:
            samples[label] = [rows.pop(other) for other in drawn]
    with atomic_path(output) as scratch:
        viz.angle_plot(rows, samples=samples).save(scratch, "PNG")


def _plot_curves(inputs: list[Path], output: Path) -> None:
    from nrmf_jax.training.curves import plot_curves, read_curves  # slow to import

    if output.suffix.lower() != ".png" or len(inputs) > 1:
        raise InputError(f"{inputs[0]}: curves are drawn one run at a time; give one file and an output ending in .png")
    figure = plot_curves(read_curves(inputs[0]))
    with atomic_path(output) as scratch:
        figure.savefig(scratch, format="png")
