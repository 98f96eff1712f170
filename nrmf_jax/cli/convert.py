"""`nrmf convert`."""

from pathlib import Path
from typing import Literal

import nrmf_jax
from nrmf_jax.cli._archive import PLAIN, Batch, conclude, open_archive
from nrmf_jax.cli._options import DETECT, Body, Format, Inputs, Output, Read
from nrmf_jax.cli._printing import say


def main(
    inputs: Inputs,
    *,
    output: Output,
    to: Format | None = None,
    skeleton: Literal["human", "own"] | None = None,
    body: Body = None,
    character: Path | None = None,
    output_up: Literal["y", "z"] | None = None,
    rig: Read = DETECT,
    batch: Batch = PLAIN,
) -> int:
    """Convert between motion formats. One bad file does not stop the others.

    Args:
      inputs: BVH, AMC, FBX, glTF, VRMA, AMASS and .smpl files, regressors' results, generated motion, or folders.
      output: A .bvh, .npz, .smpl, .glb, .gltf or .vrma file; joint angles (.mot, .csv); markers (.trc); or a folder.
      to: The format of the files in an output folder.
      skeleton: Write the 22 human joints, or any rig's own. By default a BVH gets the rig's own, others the human.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body: the model of SMPL parameters, and
        the mesh of a GLB.
      character: A rigged GLB, glTF or VRM, or a BVH or FBX, on which to play the result in a .glb or .bvh.
      output_up: The up axis of an .npz or .smpl. AMASS has z.
    """
    with open_archive(inputs, output, to, batch, _show) as archive:
        return conclude(
            archive,
            archive.convert(skeleton=skeleton, body=body, character=character, output_up=output_up, **vars(rig)),
        )


def _show(outcome: "nrmf_jax.Outcome") -> None:
    say(f"{outcome.name} -> {outcome.output}: read as {outcome.message}")
