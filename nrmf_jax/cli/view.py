"""`nrmf view`."""

import dataclasses
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from nrmf_jax.cli._options import DETECT, Body, Rig, RigOptions, protect_inputs
from nrmf_jax.errors import InputError

if TYPE_CHECKING:
    import numpy as np

    from nrmf_jax.body.model import BodyModel
    from nrmf_jax.body.motion import Motion


def main(
    inputs: tyro.conf.Positional[list[Path]],
    *,
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])] = Path("view.html"),
    labels: tuple[str, ...] = (),
    begin: float = 0.0,
    end: float | None = None,
    body: Body = None,
    sticks: bool = False,
    size: int | None = None,
    columns: int | None = None,
    rig: Rig = DETECT,
) -> None:
    """Show motions side by side, as a web page that works offline, a contact sheet or a GIF.

    Args:
      inputs: BVH, AMC, .npz and .smpl files, or .npy arrays of joint positions (frames, 22, 3); or the
        curves.jsonl of a training run, for a .png.
      output: A .html, .png or .gif file.
      labels: One for each input, in place of the file names.
      begin: The first second to show.
      end: The last second to show.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body, which is the default.
      sticks: Draw each rig's own joints as sticks, with no body. Rigs that are not human are always drawn so.
      size: The height of one figure in a .png or .gif, in pixels; 300 by default.
      columns: The instants in a .png; 8 by default.
    """
    from nrmf_jax import viz
    from nrmf_jax.body.motion import Motion
    from nrmf_jax.io.atomic import atomic_path
    from nrmf_jax.io.body_file import load_body

    suffix = output.suffix.lower()
    if suffix not in (".html", ".png", ".gif"):
        raise InputError(f"{output}: cannot be drawn to; choose an output that ends in .html, .png or .gif")
    if labels and len(labels) != len(inputs):
        raise InputError(f"{len(labels)} labels for {len(inputs)} inputs; give one for each")
    if not 0 <= begin < math.inf or not (end is None or begin <= end < math.inf):
        raise InputError(f"--begin {begin:g} and --end {end} are no span of time; give 0 <= begin <= end")
    for name, value, kinds in (("size", size, (".png", ".gif")), ("columns", columns, (".png",))):
        if value is not None and suffix not in kinds:
            raise InputError(f"{output}: --{name} applies only to {' and '.join(kinds)}; drop it")
    if sticks and body:
        raise InputError("--sticks draws no body; drop it or --body")
    if not inputs:
        raise InputError("no inputs; name at least one file")
    protect_inputs(inputs, [output])

    if inputs[0].suffix == ".jsonl":
        if labels or begin or body or sticks or rig != DETECT or (end, size, columns) != (None, None, None):
            raise InputError(f"{inputs[0]}: curves take no option but -o; drop the others")
        return _plot_curves(inputs, output)

    rig.check(inputs, arrays=("fps", "units", "up"), own=sticks)
    size, columns = 300 if size is None else size, 8 if columns is None else columns
    model = None if sticks else load_body(body)
    read = {label: _read(path, rig, model) for label, path in zip(_labels(inputs, labels), inputs, strict=True)}
    fps = rig.fps if rig.fps is not None else next((r.fps for r, _ in read.values() if isinstance(r, Motion)), 30.0)
    if not 0 < fps < math.inf:
        raise InputError(f"--fps {fps:g} is impossible; give a positive frame rate")
    rows = {label: _trim(label, row, fps, begin, end) for label, (row, _) in read.items()}
    betas = {label: shape for label, (_, shape) in read.items() if shape is not None}
    with atomic_path(output) as scratch:
        if suffix == ".html":
            scratch.write_text(viz.page(rows, model, fps=fps, betas=betas, title=", ".join(rows)), "utf-8")
        elif suffix == ".gif":
            scratch.write_bytes(viz.gif(rows, model, fps=fps, betas=betas, size=size))
        else:
            viz.contact_sheet(rows, model, fps=fps, betas=betas, columns=columns, size=size).save(scratch, "PNG")
    print(f"wrote {output}")


def _labels(inputs: list[Path], given: tuple[str, ...]) -> list[str]:
    """The given labels, or names as short as tell the files apart. Repeats are numbered."""
    names = [path.name for path in inputs]
    labels = list(given) or [path.name if names.count(path.name) == 1 else str(path) for path in inputs]
    return [label if labels.count(label) == 1 else f"{label} ({n})" for n, label in enumerate(labels, 1)]


def _read(path: Path, rig: RigOptions, body: "BodyModel | None") -> "tuple[Motion | np.ndarray, np.ndarray | None]":
    """A row, and its betas if they are this body's."""
    from nrmf_jax.io.smpl_take import SmplTake

    if path.suffix.lower() == ".npy":
        return _read_positions(path, rig), None
    try:
        take = rig.read(path, skeleton="own" if body is None else None, body=body)
    except InputError:
        if body is None or rig.mapping or path.suffix.lower() not in (".bvh", ".amc"):
            raise
        take = rig.read(path, skeleton="own")
        print(f"{path}: not recognised as a human, so it is drawn as sticks; if it is one, give --mapping")
    print(f"{path}: {take.description}")
    if body is None or not isinstance(take.source, SmplTake):
        return take.motion, None
    # The open body's betas and SMPL's mean nothing to each other.
    return take.motion, take.betas if (body.name == "open") == (str(take.source.extras.get("body")) == "open") else None


def _read_positions(path: Path, rig: RigOptions) -> "np.ndarray":
    import numpy as np

    from nrmf_jax.body.axes import metres_per_unit
    from nrmf_jax.io.amass import up_rotation

    try:
        joints = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: not a readable .npy array ({error}); save one with numpy.save") from error
    if joints.ndim != 3 or joints.shape[2] != 3 or joints.dtype.kind not in "iuf":
        raise InputError(f"{path}: holds {joints.dtype} of shape {joints.shape}; give numbers of (frames, 22, 3)")
    return metres_per_unit(rig.units or "m") * np.asarray(joints, float) @ up_rotation(rig.up or "y").T


def _trim(label: str, row: "Motion | np.ndarray", fps: float, begin: float, end: float | None) -> "Motion | np.ndarray":
    from nrmf_jax.body.motion import Motion

    fps, count = (row.fps, row.frames) if isinstance(row, Motion) else (fps, len(row))
    frames = slice(round(begin * fps), None if end is None else round(end * fps) + 1)
    if frames.start >= count > 0:
        raise InputError(f"{label}: ends at {(count - 1) / fps:.2f} s; choose an earlier --begin")
    if isinstance(row, Motion):
        return dataclasses.replace(row, rotations=row.rotations[frames], translation=row.translation[frames])
    return row[frames]


def _plot_curves(inputs: list[Path], output: Path) -> None:
    from nrmf_jax.io.atomic import atomic_path
    from nrmf_jax.training.curves import plot_curves, read_curves

    if output.suffix.lower() != ".png" or len(inputs) > 1:
        raise InputError(f"{inputs[0]}: curves are drawn one run at a time; give one file and an output ending in .png")
    figure = plot_curves(read_curves(inputs[0]))
    with atomic_path(output) as scratch:
        figure.savefig(scratch, format="png")
    print(f"wrote {output}")
