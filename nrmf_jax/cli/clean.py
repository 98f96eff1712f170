"""`nrmf clean`."""

from pathlib import Path

import nrmf_jax
from nrmf_jax.cli._archive import PLAIN, Batch, conclude, open_archive
from nrmf_jax.cli._options import DETECT, Body, Format, Inputs, Output, Read
from nrmf_jax.cli._printing import say


def main(
    inputs: Inputs,
    *,
    output: Output,
    to: Format | None = None,
    strength: float = 1.0,
    prior: Path | None = None,
    body: Body = None,
    character: Path | None = None,
    rig: Read = DETECT,
    batch: Batch = PLAIN,
) -> int:
    """Remove jitter, pops, impossible poses and foot skate, and fill gaps. One bad file does not stop the others.

    Args:
      inputs: BVH, AMC, FBX, glTF, VRMA, AMASS and .smpl files, regressors' results, generated motion, or folders.
      output: A .bvh, .npz, .smpl, .glb, .gltf or .vrma file, or a folder. A BVH is on the input's own rig, and a
        glTF input comes back with only its clip changed.
      to: The format of the files in an output folder. By default each input's own; BVH for AMC and FBX; or else npz.
      strength: From 0, which only fills gaps, to 10. Try 0.5 to keep more detail, or 2 if jitter or skate remains.
      prior: A prior other than the shipped one, such as one trained on hands or animals.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body: the model of SMPL parameters, and
        the mesh of a GLB.
      character: A rigged GLB, glTF or VRM, or a BVH or FBX, on which to play the result in a .glb or .bvh.
    """
    with open_archive(inputs, output, to, batch, _show) as archive:
        counts = archive.clean(strength=strength, prior=prior, body=body, character=character, **vars(rig))
    if counts.total() > 1:
        say(f"cleaned {counts.total() - counts['failed'] - counts['skipped']} of {counts.total()} files")
    return conclude(archive, counts)


def _show(outcome: "nrmf_jax.Outcome") -> None:
    say(f"{outcome.name}: {outcome.message}")
    for name, text in (outcome.details | {"wrote": outcome.output}).items():
        say(f"  {name:11} {text}")
