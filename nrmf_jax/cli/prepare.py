"""`nrmf prepare`."""

from typing import Annotated, Literal

import tyro

import nrmf_jax
from nrmf_jax.cli._options import DETECT, Body, Inputs, Output, Read
from nrmf_jax.cli._printing import say, warn


def main(
    inputs: Inputs,
    *,
    output: Output,
    skeleton: Literal["human", "own"] = "human",
    fps_of: Annotated[tyro.conf.UseAppendAction[tuple[str, ...]], tyro.conf.arg(metavar="PATTERN=FPS")] = (),
    split: Literal["train", "val", "test"] | None = None,
    body: Body = None,
    corpus_fps: float = 30.0,
    rig: Read = DETECT,
) -> int:
    """Turn folders of takes into a training corpus. Glitches are repaired or cut out, and bad files skipped.

    Args:
      inputs: BVH, AMC, AMASS .npz and .smpl files, mesh regressors' results, or folders of them.
      output: A new folder for the corpus.
      skeleton: Retarget to the 22 human joints, or keep the rig's own, which all takes must then share.
      fps_of: The true frame rate of takes whose path contains a pattern, as in salsa=60. May be repeated.
      split: Take this part of an AMASS tree, and the middle 80% of each take, as the papers do.
      body: Your SMPL, SMPL-H or SMPL-X model file, which gives AMASS's subjects their own proportions.
      corpus_fps: The corpus's frame rate.
    """
    rates = {}
    for rule in fps_of:
        pattern, _, fps = rule.rpartition("=")
        if not pattern or not fps.replace(".", "", 1).isdecimal():
            raise nrmf_jax.InputError(f"--fps-of {rule}: write it as PATTERN=FPS, such as salsa=60")
        rates[pattern] = float(fps)
    mesh = nrmf_jax.load_body(body) if body else None
    errors = []

    def on_error(error: nrmf_jax.InputError) -> None:
        errors.append(error)
        warn(f"error: {error}")

    nrmf_jax.prepare_corpus(
        inputs,
        output,
        skeleton=skeleton,
        fps_of=rates,
        split=split,
        body=mesh,
        corpus_fps=corpus_fps,
        log=say,
        on_error=on_error,
        **vars(rig),
    )
    return int(bool(errors))
