"""A video as a player shows it, through PyAV: by its timestamps, deinterlaced, in square pixels and upright."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.film import Film, Frames, Image, video_extra
from nrmf_jax.io.lens import video_focal

_MISSING_END = 0.3  # seconds by which a whole file may fall short of the duration that it states
_CLOCK_JUMP = 10.0  # seconds between packets of an MPEG stream from which its clock was reset
_MAY_JUMP = ("mpegts", "mpeg")
_SEEK_LEADS = (0, 2, 10)  # seconds before a frame to which to seek, in turn
_SUSTAINED = 9  # intervals between frames that make a frame rate, and not a burst
_DROPPED = 1.75  # times the usual interval, from which a frame was dropped
_JITTER = 1.12  # the factor within which such runs of intervals have one rate
_ON_GRID = 0.03  # the share by which the rate of such runs may be wrong
_SAME_RATE = 0.005  # the share by which a measured rate may differ from a nominal one
_TIME_ERROR = 0.7  # frames by which jitter may put a frame off its time before a number is skipped or repeated


class _Orientation(NamedTuple):
    """The quarter turn or reflection that a display matrix asks for."""

    transposed: bool = False
    row_step: int = 1
    column_step: int = 1

    @classmethod
    def of(cls, frame: Any) -> "_Orientation":
        if (data := frame.side_data.get("DISPLAYMATRIX")) is None:
            return cls()
        # (x, y) is shown at (a x + c y, b x + d y): ISO 14496-12, section 6.2.2.
        (a, b), (c, d) = np.frombuffer(bytes(data), np.int32).reshape(3, 3)[:2, :2].tolist()
        transposed = abs(b) > abs(a)
        down, across = (b, c) if transposed else (d, a)
        return cls(transposed, -1 if down < 0 else 1, -1 if across < 0 else 1)

    def apply(self, image: Image) -> Image:
        turned = image.swapaxes(0, 1) if self.transposed else image
        return np.ascontiguousarray(turned[:: self.row_step, :: self.column_step])


def open_video(path: Path) -> Film:
    """Read a video's timestamps, which is quick. A file that is cut short is refused here."""
    with _opened(path) as stream:
        stamps = _timestamps(path, stream)
        timed = _is_timed(stream)
        seekable = timed and _has_one_clock(stream, stamps)
    with _opened(path) as stream:
        if not len(stamps) or not (opening := list(itertools.islice(_decode(stream), 2))):
            raise _undecodable(path)
        first = opening[0]
        width, height = max(round(first.width * (stream.sample_aspect_ratio or 1)), 1), first.height
        tick = float(stream.time_base)
        stated_rate = float(stream.guessed_rate or 0)
    if timed and all(frame.pts is not None for frame in opening):
        stamps = stamps[stamps >= min(first.pts, stamps[-1])]  # A stream may begin before its first keyframe.
        if first.interlaced_frame and np.sum(stamps < opening[-1].pts) == 2:  # Each field has a packet of its own.
            stamps = stamps[::2]
    seconds = tick * (stamps - stamps[0])
    if not (fps := frame_rate(seconds, stated_rate)):
        raise InputError(f"{path}: states no frame rate; export it again as H.264 in .mp4")
    if seconds[-1] * fps >= limits.FRAMES:
        raise InputError(f"{path}: lasts over {limits.FRAMES:,} frames; cut out the part that you need")
    numbers = number_frames(seconds * fps)
    orientation = _Orientation.of(first)

    def decode(start: int) -> Iterator[tuple[int, Any]]:
        """Numbered frames, from `start` or earlier. Seeking may overshoot in a stream without an index."""
        for lead in _SEEK_LEADS if start and seekable else ():
            with _opened(path) as stream, contextlib.suppress(video_extra("av").FFmpegError):
                stream.container.seek(int(stamps[np.searchsorted(numbers, start - lead * fps)]), stream=stream)
                rest = numbered(stream)
                if (head := next(rest, None)) and head[0] <= start:
                    yield from itertools.chain([head], rest)
                    return
        with _opened(path) as stream:
            yield from numbered(stream)

    def numbered(stream: Any) -> Iterator[tuple[int, Any]]:
        for order, frame in enumerate(_deinterlaced(stream) if first.interlaced_frame else _decode(stream)):
            index = np.searchsorted(stamps, frame.pts) if timed and frame.pts is not None else order
            yield int(numbers[min(index, len(numbers) - 1)]), frame

    def frames(start: int = 0) -> Frames:
        converter = video_extra("av.video.reformatter").VideoReformatter()
        last = start - 1
        for number, frame in decode(start):
            if number > last:
                last = number
                yield number, orientation.apply(converter.reformat(frame, width, height, "bgr24").to_ndarray())
        if np.sum(numbers > last) > _MISSING_END * fps:
            raise _cut_short(path, f"{last + 1} of its {numbers[-1] + 1} frames")

    size = (height, width) if orientation.transposed else (width, height)
    return Film(size, fps, numbers, frames, focal=video_focal(path, size))


def frame_rate(seconds: Float[np.ndarray, " frames"], stated: float) -> float:
    """The highest rate that frames at these times keep up for a while, so that each can have a number of its own."""
    intervals = np.diff(np.unique(seconds))
    if not len(intervals):
        return stated
    runs = sliding_window_view(intervals, min(_SUSTAINED, len(intervals)))
    unbroken = runs.max(1) < _DROPPED * np.median(runs, axis=1)
    means = runs[unbroken].mean(1) if unbroken.any() else np.median(runs, axis=1)
    rough = 1 / means[means < _JITTER * means.min()].mean()
    # Where all frames lie on that grid, their count over the whole duration is more exact.
    steps = np.round(rough * intervals).clip(1).sum()
    exact = steps / intervals.sum()
    measured = float(exact if abs(exact / rough - 1) < _ON_GRID else rough)
    # A nominal rate may leave a hole now and then, but must not be too slow for all the frames.
    nominal = (
        rate for rate in (stated, round(measured)) if -min(0.5 / steps, _SAME_RATE) < rate / measured - 1 < _SAME_RATE
    )
    return float(next(nominal, round(measured, 3)))


def number_frames(times: Float[np.ndarray, " frames"]) -> Int[np.ndarray, " frames"]:
    """Whole numbers for rising times in frames. Rounding alone would let jitter make two frames collide."""
    numbers = [0]
    for before, time in itertools.pairwise(times.tolist()):
        following = numbers[-1] + max(round(time - before), 1)
        numbers.append(following if abs(following - time) < _TIME_ERROR else max(round(time), numbers[-1]))
    return np.array(numbers)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """A file's main video stream."""
    av = video_extra("av")
    options = {"protocol_whitelist": "file", "fflags": "+genpts"}
    try:
        # An absolute path is never taken for a URL.
        with av.open(str(path.absolute()), container_options=options, metadata_errors="replace") as container:
            if (stream := container.streams.best("video")) is None or stream.codec_context is None:
                raise _undecodable(path)
            stream.thread_type = "AUTO"
            yield stream
    except av.FFmpegError as error:
        raise _undecodable(path) from error


def _packets(stream: Any, *others: Any) -> Iterator[Any]:
    """Those that hold data. Where MPEG recordings were joined and the clock starts again, it is made to run on."""
    may_jump = stream.container.format.name in _MAY_JUMP
    offset = step = 0
    before = None
    for packet in stream.container.demux(stream, *others):
        if not packet.size:
            continue
        if stream.container.format.name == "avi":  # It stores no other time, and FFmpeg guesses badly.
            packet.pts = packet.dts
        if may_jump and packet.stream is stream and packet.dts is not None:
            elapsed = 0 if before is None else packet.dts + offset - before
            if -_MISSING_END < elapsed * stream.time_base < _CLOCK_JUMP:
                step = elapsed
            else:
                offset += step - elapsed
            packet.dts += offset
            packet.pts = None if packet.pts is None else packet.pts + offset
            before = packet.dts
        yield packet


def _is_timed(stream: Any) -> bool:
    """Whether decoded frames carry their timestamps. AVI stores only the order of decoding."""
    return stream.container.format.name != "avi" or not stream.codec_context.has_b_frames


def _has_one_clock(stream: Any, stamps: Int[np.ndarray, " stored"]) -> bool:
    """Whether these timestamps are the file's own, so that it can be searched for them."""
    if stream.container.format.name not in _MAY_JUMP or not len(stamps):
        return True
    return abs(int(stamps[-1] - stamps[0]) - (stream.duration or 0)) * stream.time_base < _MISSING_END


def _timestamps(path: Path, stream: Any) -> Int[np.ndarray, " stored"]:
    """Those of the frames that the edit list shows, in order."""
    container = stream.container
    stamps: list[int] = []
    end = 0.0
    for packet in _packets(stream, *(other for other in container.streams if other is not stream)):
        stamp = packet.dts if packet.pts is None else packet.pts
        if stamp is not None:
            end = max(end, float((stamp + (packet.duration or 0)) * packet.time_base))
            if packet.stream is stream and not packet.is_discard:
                stamps.append(stamp)

    if "mp4" in container.format.name:  # Its index tells exactly. Its duration does not, because of edit lists.
        length = path.stat().st_size
        stored = [entry.pos + entry.size <= length for entry in stream.index_entries if not entry.is_discard]
        if not all(stored):
            raise _cut_short(path, f"{sum(stored)} of its {len(stored)} frames")
    else:
        # FFmpeg shortens an AVI's duration to what is left of the file, but not its count of frames.
        stated = stream.frames * stream.time_base if container.format.name == "avi" else (container.duration or 0) / 1e6
        if end < stated - _MISSING_END:
            raise _cut_short(path, f"{end:.1f} of its {float(stated):.1f} seconds")
    return np.sort(np.array(stamps, np.int64))


def _decode(stream: Any) -> Iterator[Any]:
    """Frames in the order in which they are shown. Like a player, it passes over a damaged one."""
    damaged = video_extra("av").InvalidDataError
    for packet in itertools.chain(_packets(stream), [None]):
        with contextlib.suppress(damaged):
            yield from stream.codec_context.decode(packet)


def _deinterlaced(stream: Any) -> Iterator[Any]:
    """Each frame at the time of its first field."""
    av = video_extra("av")
    graph = av.filter.Graph()
    graph.link_nodes(graph.add_buffer(template=stream), graph.add("bwdif", "send_frame"), graph.add("buffersink"))
    graph.configure()
    stamps = []
    for frame in itertools.chain(_decode(stream), [None]):
        stamps.append(frame and frame.pts)
        graph.push(frame)
        with contextlib.suppress(av.BlockingIOError, av.EOFError):
            while whole := graph.pull():
                whole.pts = stamps.pop(0)  # The filter counts in fields.
                yield whole


def _undecodable(path: Path) -> InputError:
    return InputError(f"{path}: cut short, or no video that can be decoded; export it again as H.264 in .mp4")


def _cut_short(path: Path, extent: str) -> InputError:
    return InputError(f"{path}: cut short after {extent}; copy or export it again")
