"""`nrmf fit`."""

from pathlib import Path
from typing import Annotated, Literal

import tyro

from nrmf_jax.cli import report
from nrmf_jax.cli._options import plan_outputs
from nrmf_jax.errors import InputError


def main(
    inputs: tyro.conf.Positional[list[Path]],
    *,
    output: Annotated[Path, tyro.conf.arg(aliases=["-o"])],
    fps: float = 30.0,
    floor: float | Literal["estimate", "none"] = "estimate",
    noise: float | None = None,
    prior: Path | None = None,
) -> int:
    """Fit clean motion to noisy or incomplete observations. One bad file does not stop the others.

    Args:
      inputs: .npy files of shape (frames, 22, 3), in metres with Y up and NaN where missing.
      output: A .npz file or a folder.
      fps: The inputs' frames per second.
      floor: The height of a level floor; "none" for stairs and climbing.
      noise: The standard deviation per axis. By default it is estimated.
      prior: A prior other than the shipped one.
    """
    from nrmf_jax.fitting.joints import fit_joints
    from nrmf_jax.io.amass import write_result
    from nrmf_jax.io.joints_file import read_array, split_confidence
    from nrmf_jax.io.prior_file import load_prior

    model, failures = load_prior(prior), 0
    for file, target in plan_outputs(inputs, output, (".npy",), suffix=".npz").items():
        try:
            joints, confidence = split_confidence(file, read_array(file), len(model.skeleton.names))
            level = None if floor == "none" else floor
            result = fit_joints(model, joints, fps=fps, confidence=confidence, noise=noise, floor=level)
            write_result(target, result.motion)
        except InputError as error:
            report(error)
            failures += 1
    return int(failures > 0)
