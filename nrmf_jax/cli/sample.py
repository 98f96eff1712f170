"""`nrmf sample`."""

from pathlib import Path

import nrmf_jax
from nrmf_jax.cli._options import DETECT, Body, Format, Output, Read
from nrmf_jax.cli._printing import say


def main(
    *,
    output: Output,
    count: int = 1,
    seconds: float = 2.0,
    seed: int = 0,
    temperature: float | None = None,
    start: Path | None = None,
    to: Format | None = None,
    prior: Path | None = None,
    body: Body = None,
    character: Path | None = None,
    rig: Read = DETECT,
) -> None:
    """Generate motion, at the prior's frame rate with Y up. The same seed gives the same samples.

    Args:
      output: The folder for sample_000.npz and so on.
      count: How many samples.
      seconds: The length of each.
      seed: Any number from 0 up.
      temperature: Lower is calmer and more ordinary; higher is wilder. The default is 0.8.
      start: A take of rotations. Every sample then begins with its last frame and continues it.
        The rig options say how to read it.
      to: The files' format: by default npz, or the character's. An .npz also holds the contacts.
      prior: A prior other than the shipped one.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body: the model of SMPL parameters, and
        the mesh of a GLB.
      character: A rigged GLB, glTF or VRM, or a BVH or FBX, on which to play the result in a .glb or .bvh.
    """
    model = nrmf_jax.load_prior(prior)
    mesh = nrmf_jax.load_body(body) if body else None
    nrmf_jax.sample_files(
        model,
        output,
        count=count,
        seconds=seconds,
        seed=seed,
        temperature=temperature,
        start=start,
        to=to,
        body=mesh,
        character=character,
        log=say,
        **vars(rig),
    )
