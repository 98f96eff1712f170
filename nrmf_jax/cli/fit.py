"""`nrmf fit`."""

from pathlib import Path
from typing import Annotated

import tyro

import nrmf_jax
from nrmf_jax.cli._archive import PLAIN, Batch, conclude, open_archive
from nrmf_jax.cli._options import Body, Format, Inputs, Output
from nrmf_jax.cli._printing import say

_DEFAULTS = nrmf_jax.FitOptions()


def main(
    inputs: Inputs,
    *,
    output: Output,
    to: Format | None = None,
    prior: Path | None = None,
    body: Body = None,
    options: Annotated[nrmf_jax.FitOptions, tyro.conf.OmitArgPrefixes, tyro.conf.arg(name="input")] = _DEFAULTS,
    batch: Batch = PLAIN,
) -> int:
    """Fit clean motion to noisy or incomplete observations. One bad input does not stop the others.

    Input that is no body as it was read is not written, and its likely cause is named.

    Args:
      inputs: Videos, photos and folders of frames; 3D joints or keypoints (.npy); 2D keypoints (an OpenPose folder,
        AlphaPose or MMPose .json, .npy); markers (.c3d, .trc); point clouds or depth images; a mesh regressor's
        results; generated motion (HumanML3D, MDM); other rotations (.npz, .smpl, .bvh, .amc, .fbx, .glb); or folders
        of these. Points and markers may be a table (.csv, .tsv). With --cameras the inputs are the views of one take.
      output: A .npz, .bvh, .glb or .smpl file; joint angles (.mot, .csv); markers (.trc); or a folder. An .npz is on
        the input's axes and in metres, except that 3D joints and keypoints get `joints` back in their --units.
      to: The format of the files in an output folder; npz by default.
      prior: A prior other than the shipped one.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body. The fit is then on its bones,
        and finds its betas.
    """
    with open_archive(inputs, output, to, batch, _show) as archive:
        return conclude(archive, archive.fit(prior=prior, body=body, **vars(options)))


def _show(outcome: "nrmf_jax.Outcome") -> None:
    say(f"{outcome.name} -> {outcome.output}: {outcome.message}")
