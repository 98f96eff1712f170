"""`nrmf view`."""

from pathlib import Path
from typing import Literal

import nrmf_jax
from nrmf_jax.cli._options import DETECT, Body, Inputs, Output, Read
from nrmf_jax.cli._printing import say


def main(
    inputs: Inputs,
    *,
    output: Output = Path("view.html"),
    labels: tuple[str, ...] = (),
    begin: float = 0.0,
    end: float | None = None,
    body: Body = None,
    sticks: bool = False,
    scenes: Literal["auto", "one", "each"] = "auto",
    size: int | None = None,
    columns: int | None = None,
    rig: Read = DETECT,
) -> None:
    """Show motions side by side, as a web page that works offline, a contact sheet or a GIF.

    Args:
      inputs: BVH, AMC, .npz and .smpl files, mesh regressors' results, generated motion, or .npy arrays of joint
        positions (frames, 22, 3); or, for a plot in a .png, joint angles (.mot) or a training run's curves.jsonl.
      output: A .html, .png or .gif file.
      labels: One for each input, in place of the file names.
      begin: The first second to show.
      end: The last second to show.
      body: Your SMPL, SMPL-H or SMPL-X model file, or "open" for the shipped body, which is the default.
      sticks: Draw each rig's own joints as sticks, with no body. Rigs that are not human are always drawn so.
      scenes: Put all inputs in one scene, or each in its own. By default the people of one take share a scene, and a
        fit's samples are drawn with it, as the names of their files tell.
      size: The height of one figure in a .png or .gif, in pixels; 300 by default.
      columns: The instants in a .png; 8 by default.
    """
    mesh = nrmf_jax.load_body(body) if body else None
    nrmf_jax.view_files(
        inputs,
        output,
        labels=labels,
        begin=begin,
        end=end,
        body=mesh,
        sticks=sticks,
        scenes=scenes,
        size=size,
        columns=columns,
        log=say,
        **vars(rig),
    )
    say(f"wrote {output}")
