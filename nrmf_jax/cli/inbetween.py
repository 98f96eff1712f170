"""`nrmf inbetween`."""

from pathlib import Path
from typing import Literal

import nrmf_jax
from nrmf_jax.cli._options import DETECT, Body, Inputs, Output, Read
from nrmf_jax.cli._printing import say


def main(
    inputs: Inputs,
    *,
    output: Output,
    keep: tuple[str, ...] = (),
    every: int | None = None,
    gap: tuple[str, ...] = (),
    mask: tuple[str, ...] = (),
    seconds: float | None = None,
    align: bool = False,
    floor: float | Literal["estimate", "none"] = "estimate",
    prior: Path | None = None,
    body: Body = None,
    character: Path | None = None,
    overwrite: bool = False,
    samples: int | None = None,
    seed: int | None = None,
    rig: Read = DETECT,
) -> None:
    """Fill in motion between keyframes, which are held exactly. Whatever is NaN in the input is filled in too.

    Args:
      inputs: One take of rotations, such as a BVH, FBX, GLB or .npz; or two, to be joined by a transition.
      output: A .bvh, .npz, .smpl or .glb file.
      keep: The keyframes, counted from 0, such as 0 20-25 last. All other frames are replaced.
      every: Keep every so many frames, and the last.
      gap: Frames to replace, such as 30-59.
      mask: Replace only these joints and those below them: legs, arms, left_leg, right_arm, or any joint's name.
      seconds: The length of the transition between two takes. With one, its frames are keys spread over this time.
      align: Move and turn the second take to where the first is heading, instead of leaving it where it is.
      floor: The height of a level floor in metres; "none" for stairs and climbing.
      prior: A prior other than the shipped one.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body: the model of SMPL parameters, and
        the mesh of a GLB.
      character: A rigged GLB, glTF or VRM, or a BVH or FBX, on which to play the result in a .glb or .bvh.
      overwrite: Allow the output to replace an input.
      samples: Also write so many random ways to fill it, beside the output as NAME.sample0 and so on.
      seed: For the samples. By default 0.
    """
    nrmf_jax.inbetween_files(
        nrmf_jax.load_prior(prior),
        inputs,
        output,
        keep=keep,
        every=every,
        gap=gap,
        mask=mask,
        seconds=seconds,
        align=align,
        floor=None if floor == "none" else floor,
        body=body,
        character=character,
        overwrite=overwrite,
        samples=samples,
        seed=seed,
        log=say,
        **vars(rig),
    )
