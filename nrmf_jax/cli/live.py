"""`nrmf live`."""

from pathlib import Path
from typing import Annotated

import tyro

import nrmf_jax
from nrmf_jax.cli._printing import say


def main(
    source: tyro.conf.Positional[str] = "0",
    *,
    output: Annotated[Path | None, tyro.conf.arg(aliases=["-o"])] = None,
    send: Annotated[str, tyro.conf.arg(metavar="[HOST:]PORT|none")] = "127.0.0.1:39539",
    preview: bool = True,
    delay: int = 3,
    seconds: float | None = None,
    realtime: bool = True,
    focal: float | None = None,
    height: float | None = None,
    detector: Path | None = None,
    prior: Path | None = None,
) -> None:
    """Track one person on a camera, and send the poses to an avatar program. Needs the extra `video`.

    Args:
      source: The number of a camera, or a video to play in its place. The camera must stand still.
      output: Also record the motion, as .npz, .bvh, .glb, .vrma or any other format that `nrmf fit` writes.
      send: Where to send the poses, by the VMC protocol. A port alone is on this computer.
      preview: Serve the picture with the tracked body to a browser on this computer.
      delay: By how many frames the poses lag. A longer delay is steadier.
      seconds: Stop after this time. By default it runs until Ctrl-C or the end of the video.
      realtime: Play a video at its own rate, and drop the frames for which there is no time. Without this, every
        frame is tracked as fast as possible.
      focal: The focal length in pixels. By default it is the video's own, or a guess.
      height: The person's, in metres; 1.77 by default.
      detector: MediaPipe's wheel or a pose_landmarker .task file. By default the detector is fetched once.
      prior: A prior other than the shipped one.
    """
    nrmf_jax.track_video(
        nrmf_jax.load_prior(prior),
        int(source) if source.isdecimal() and len(source) < 5 else source,
        output=output,
        send=None if send.lower() == "none" else send,
        preview=preview,
        delay=delay,
        seconds=seconds,
        realtime=realtime,
        focal=focal,
        height=height,
        detector=detector,
        log=say,
    )
