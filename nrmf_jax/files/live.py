"""`nrmf live`: a camera or a video in, and poses out as they happen."""

import collections
import contextlib
import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from nrmf_jax.arrays import single
from nrmf_jax.body import human
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.camera import guess_camera
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect.blazepose import BlazePose
from nrmf_jax.detect.watching import LoneFollower
from nrmf_jax.errors import InputError
from nrmf_jax.files import checks
from nrmf_jax.files.options import File
from nrmf_jax.files.relay import relayed
from nrmf_jax.fitting.live.history import Spans
from nrmf_jax.fitting.live.tracker import FPS_RANGE
from nrmf_jax.io.amass import write_result
from nrmf_jax.io.detector_files import load_networks
from nrmf_jax.io.feeds import Feed, open_feed
from nrmf_jax.io.film import Frames, Image
from nrmf_jax.io.vmc import VmcSender
from nrmf_jax.prior.model import Prior
from nrmf_jax.tasks.following import NOBODY, CameraTracker, Tracked
from nrmf_jax.tasks.takes import write_take
from nrmf_jax.viz._overlay import draw_body
from nrmf_jax.viz._preview import Preview


@dataclasses.dataclass(frozen=True, kw_only=True)
class LiveSummary:
    """How a run of `track_video` went.

    Attributes:
      frames: Those that the source gave, at the rate of tracking.
      dropped: Those of them for which there was no time.
      tracked: Those for which a pose was sent.
      seconds: From the first frame to the last.
    """

    frames: int
    dropped: int
    tracked: int
    seconds: float


def track_video(
    prior: Prior,
    source: int | File = 0,
    *,
    output: File | None = None,
    send: str | int | None = None,
    preview: bool = False,
    delay: int = 3,
    seconds: float | None = None,
    realtime: bool = True,
    focal: float | None = None,
    height: float | None = None,
    detector: File | None = None,
    log: Callable[[str], None] = lambda line: None,
) -> LiveSummary:
    """Track one person on a camera or in a video, until it ends or Ctrl-C is pressed. Needs the extra `video`.

    The arguments are the flags of `nrmf live`, except that by default nothing is sent and no preview is served. A
    `source` that is an integer is a camera. `log` is given each line that the command prints.
    """
    source = source if isinstance(source, int) else Path(source)
    name = str(source) if isinstance(source, Path) else f"camera {source}"
    outputs = [] if output is None else [Path(output)]
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"`seconds` is {seconds}; give a positive time")
    if not realtime and isinstance(source, int):
        raise InputError(f"{name}: a camera cannot wait for the tracker; leave `realtime` on")
    human.check_human(prior.skeleton, "videos")
    checks.check_formats([], outputs, body=None)
    checks.check_outputs([source, detector], outputs)

    with contextlib.ExitStack() as stack:
        sender = None if send is None else stack.enter_context(contextlib.closing(VmcSender(str(send))))
        feed = stack.enter_context(open_feed(source, realtime=realtime))
        if feed.fps < FPS_RANGE[0]:
            raise InputError(f"{name}: its {feed.fps:g} fps are too few to track; use `nrmf fit`")
        stride = Spans.plan(feed.fps, 0, prior.config.fps).stride
        fps = feed.fps / stride
        camera = guess_camera(feed.size, feed.focal if focal is None else focal)
        log(f"{name}: {feed.size[0]} x {feed.size[1]}, tracked at {fps:.4g} fps; compiling")
        tracker = CameraTracker(prior, camera, fps=fps, delay=delay, height=height)
        follower = LoneFollower(BlazePose(load_networks(detector)), feed.size)
        screen = stack.enter_context(contextlib.closing(Preview())) if preview else None
        if screen:
            log(f"preview at {screen.url}")
        log(f"{f'sending VMC to {sender.address}' if sender else 'tracking'}; press Ctrl-C to stop")

        run = _Run(tracker, sender, screen, fps=fps, delay=delay, recording=bool(outputs))
        failure = None
        try:
            with (
                relayed(_thinned(feed, stride, seconds), dropping=realtime) as frames,
                relayed(((*frame, follower.look(frame[1])) for frame in frames), dropping=realtime) as sightings,
            ):
                for sighting in sightings:
                    run.step(*sighting)
        except KeyboardInterrupt:
            pass
        except InputError as error:  # What was recorded until then is still written.
            failure = error
        summary = run.finish()

    log(
        f"{summary.frames} frames, of which {summary.dropped} were dropped; the person was tracked in {summary.tracked}"
    )
    if sender and sender.failure:
        log(f"some poses could not be sent to {sender.address} ({sender.failure})")
    if outputs and summary.tracked:
        _write(outputs[0], run.recorded, fps)
        log(f"wrote {outputs[0]}")
    if failure:
        raise failure
    if not summary.tracked:
        raise InputError(f"{name}: no person was found; show someone's head and trunk")
    return summary


class _Run:
    """The last stage, which tracks each frame and hands its pose on."""

    def __init__(
        self,
        tracker: CameraTracker,
        sender: VmcSender | None,
        screen: Preview | None,
        *,
        fps: float,
        delay: int,
        recording: bool,
    ) -> None:
        self._tracker = tracker
        self._sender = sender
        self._screen = screen
        self._fps = fps
        self._delay = delay
        self._recording = recording
        self._images: collections.deque[tuple[int, Image]] = collections.deque(maxlen=delay + 1)
        self._number = -1
        self._taken = self._tracked = 0
        self._started = time.monotonic()
        self.recorded: list[Tracked] = []

    def step(self, number: int, image: Image, landmarks: np.ndarray) -> None:
        self._number = number
        self._taken += 1
        frame = self._track(number, landmarks)
        if self._screen and self._screen.viewers:
            self._images.append((number, image))
            shown = min(self._images, key=lambda each: abs(each[0] - frame.number))[1].copy()
            if frame.tracking:
                draw_body(shown, self._tracker.pixels(frame.motion), frame.seen)
            self._screen.show(shown)

    def finish(self) -> LiveSummary:
        """Bring out the frames that the delay still holds."""
        frames = self._number + 1
        for number in range(frames, frames + self._delay):
            self._track(number, NOBODY)
        seconds = time.monotonic() - self._started
        return LiveSummary(frames=frames, dropped=frames - self._taken, tracked=self._tracked, seconds=seconds)

    def _track(self, number: int, landmarks: np.ndarray) -> Tracked:
        frame = self._tracker.update(number, landmarks)
        if frame.number >= 0:
            self._tracked += frame.tracking
            if self._sender:
                self._sender.send(frame.number / self._fps, frame.motion if frame.tracking else None)
            if self._recording:
                self.recorded.append(frame)
        return frame


def _thinned(feed: Feed, stride: int, seconds: float | None) -> Frames:
    """One frame of each `stride`, numbered anew, until so many seconds have passed."""
    frames = itertools.takewhile(lambda frame: seconds is None or frame[0] < seconds * feed.fps, feed.frames())
    for number, group in itertools.groupby(frames, lambda frame: frame[0] // stride):
        yield number, next(group)[1]


def _write(path: Path, frames: Sequence[Tracked], fps: float) -> None:
    """Every frame from the source's first, on the last bones. Those without a pose are interpolated."""
    count, tracked = frames[-1].number + 1, [frame for frame in frames if frame.tracking]
    rotations, translation = np.full((count, len(human.NAMES), 4), np.nan), np.full((count, 3), np.nan)
    seen = np.zeros(count, bool)
    for number, motion, _, was_seen in tracked:
        rotations[number], translation[number], seen[number] = motion.rotations[0], motion.translation[0], was_seen
    filled = quat.fill(rotations), quat.fill_vectors(translation, np.zeros(3))
    motion = single(Motion(tracked[-1].motion.skeleton, *filled, fps))
    if path.suffix.lower() == ".npz":
        write_result(path, motion, extras={"doubtful": ~seen})
    else:
        write_take(path, motion)
