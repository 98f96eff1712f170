"""`nrmf score`."""

import functools
import json as json_module
import math
from collections.abc import Iterable
from pathlib import Path

import nrmf_jax
from nrmf_jax.cli._archive import PLAIN, Batch, conclude, open_archive
from nrmf_jax.cli._options import DETECT, Inputs, Read
from nrmf_jax.cli._printing import say, warn

_FORMAT = {"format": "nrmf-scores", "version": 2}
_CALIBRATE = "nrmf train CORPUS --validation CORPUS --prior PRIOR --field-steps 0 --initialiser-steps 0 -o NEW"
_LISTED = 3


def main(
    inputs: Inputs,
    *,
    json: bool = False,
    worst: int = 3,
    floor: float | None = None,
    prior: Path | None = None,
    rig: Read = DETECT,
    batch: Batch = PLAIN,
) -> int:
    """Rate how plausible each frame is, as a distance and as a percentile of real motion: 50 is typical.

    Frames in which the feet skate or the body floats are named.

    Args:
      inputs: BVH, AMC, .npz and .smpl files, mesh regressors' results, generated motion, .npy arrays of wxyz
        quaternions (frames, joints, 4), or folders.
      json: Print every frame's scores, as one JSON object per file and line.
      worst: How many of the least plausible frames to name for each field. Frames count from 0.
      floor: The height of a level floor in metres. Without it, a steady height above the ground is no fault.
      prior: A prior other than the shipped one.
    """
    show = functools.partial(_show_json if json else _show, count=worst)
    with open_archive(inputs, None, None, batch, show) as archive:
        return conclude(archive, archive.score(floor=floor, prior=prior, **vars(rig)))


def _show(outcome: "nrmf_jax.Outcome", count: int) -> None:
    scores: nrmf_jax.Scores = outcome.details
    figures = outcome.figures
    say(f"{outcome.name}: {outcome.message}")
    for field, distance in scores.distance.items():
        worst = scores.worst(field, count)
        if ranked := f"{field}_percentile" in figures:
            beyond = f"{figures[f'{field}_above_99']:.0%} of frames above 99"
            say(f"  {field}: median percentile {figures[f'{field}_percentile']:.0f}, {beyond}")
        elif worst:
            say(f"  {field}: no percentiles, until this imported prior is calibrated with `{_CALIBRATE}`")
        for frame, joint in worst:
            rank = f", percentile {scores.percentile[field][frame]:.1f}" if ranked else ""
            say(f"    frame {frame} ({frame / scores.fps:.2f} s), {joint}: distance {distance[frame]:.3g}{rank}")
    for fault, stretches in scores.faults.items():
        if longest := sorted(sorted(stretches, key=lambda span: span[0] - span[1])[:_LISTED]):
            where = ", ".join(f"{first}-{last}" for first, last in longest)
            say(f"  {fault} in {figures[fault]:.0%} of frames, longest in {where}")


def _show_json(outcome: "nrmf_jax.Outcome", count: int) -> None:
    scores: nrmf_jax.Scores = outcome.details
    fields = {
        field: {
            "distance": _listed(distance),
            "percentile": _listed(scores.percentile[field]),
            "worst": [{"frame": frame, "joint": joint} for frame, joint in scores.worst(field, count)],
        }
        for field, distance in scores.distance.items()
    }
    take = {"file": outcome.name, "frames": outcome.figures["frames"], "fps": scores.fps}
    print(json_module.dumps(_FORMAT | take | {"fields": fields, "faults": scores.faults}), flush=True)
    if " people" in outcome.message:  # The JSON does not say which one was chosen.
        warn(f"{outcome.name}: {outcome.message}")


def _listed(values: Iterable[float]) -> list[float | None]:
    return [None if math.isnan(value) else round(float(value), 4) for value in values]
