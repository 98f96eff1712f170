"""Reading Biovision hierarchy files. `bvh_writer` writes them.

A joint may have up to six channels in any order, and its name may hold spaces and accents. `nan` is missing data. A
frame count that disagrees with the rows is refused.
"""

import array
import dataclasses
import math
import os
import re
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.errors import InputError
from nrmf_jax.io import limits
from nrmf_jax.io.text import numbered_lines, numbers, read_text, split_row
from nrmf_jax.rigs.rig import Animation

POSITIONS = ("Xposition", "Yposition", "Zposition")
ROTATIONS = ("Xrotation", "Yrotation", "Zrotation")
_USUAL_RATES = (12, 15, 24, 30, 48, 60, 72, 75, 90, 96, 120, 144, 150, 180, 240, 300, 360, 480, 960)
_NTSC_RATES = tuple(round(rate / 1.001, 3) for rate in (24, 30, 60, 120, 240))
_WORD = re.compile(r"(?:\s|(?:#|//)[^\n]*+)*+([{}:]|[^\s{}:]*)")
# In Shift JIS and GBK, a brace can be the second byte of a character.
_NAME = re.compile(r"(?:[\udc80-\udcff][{}]|[^\n{}])*+")


@dataclasses.dataclass(frozen=True)
class Bvh:
    """A BVH file: its animation, and what it takes to write the same file again.

    Attributes:
      animation: The rig and its motion.
      channels: Each joint's channels, in the file's order.
      values: The file's rows.
      frame_time: As written, in seconds.
    """

    animation: Animation
    channels: tuple[tuple[str, ...], ...]
    values: Float[np.ndarray, "frames channels"]
    frame_time: float


def read_bvh(path: str | os.PathLike[str]) -> Bvh:
    """Read a BVH file. NaN cells are missing data."""
    parser = _Parser(read_text(path), os.fspath(path))
    parser.hierarchy()
    values, frame_time = parser.motion()
    rotations, positions, start = np.empty((len(values), len(parser.names), 4)), {}, 0
    for joint, channels in enumerate(parser.channels):
        turning = [start + i for i, name in enumerate(channels) if name in ROTATIONS]
        order = "".join(name[0] for name in channels if name in ROTATIONS)
        rotations[:, joint] = quat.from_euler(order, np.radians(values[:, turning]))
        if len(turning) < len(channels):
            positions[joint] = np.tile(parser.offsets[joint], (len(values), 1))
            for axis, name in enumerate(POSITIONS):
                if name in channels:
                    positions[joint][:, axis] = values[:, start + channels.index(name)]
        start += len(channels)
    rotations[np.isnan(rotations).any(-1)] = np.nan
    names, parents, offsets = tuple(parser.names), tuple(parser.parents), np.array(parser.offsets)
    animation = Animation(names, parents, offsets, parser.tips, rotations, positions, _rate(frame_time))
    return Bvh(animation, tuple(parser.channels), values, frame_time)


def _rate(frame_time: float) -> float:
    """Frame times are rounded or cut off: 0.0042 means 240 frames per second, but 0.033367 means 29.97."""
    whole = max(round(1 / frame_time), 1)
    digits = len(f"{frame_time:.7f}".rstrip("0")) - 2
    if digits <= 2 or math.isclose(whole * frame_time, 1):
        return round(1 / frame_time, 4)
    place = 10.0**-digits
    for rates in (_USUAL_RATES, _NTSC_RATES):
        if possible := [rate for rate in rates if -place / 2 <= 1 / rate - frame_time < place]:
            return float(min(possible, key=lambda rate: abs(1 / rate - frame_time)))
    return float(whole) if abs(1 / whole - frame_time) < place else round(1 / frame_time, 4)


class _Parser:
    def __init__(self, text: str, path: str) -> None:
        self.text, self.path, self.at = text, path, 0
        self.names: list[str] = []
        self.parents: list[int] = []
        self.offsets: list[np.ndarray] = []
        self.channels: list[tuple[str, ...]] = []
        self.tips: dict[int, np.ndarray] = {}

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        line = line or self.text.count("\n", 0, self.at) + 1
        raise InputError(f"{self.path}, line {line}: {cause}")

    def word(self, *, peek: bool = False) -> str:
        match = _WORD.match(self.text, self.at)
        assert match is not None
        self.at = self.at if peek else match.end()
        return match[1].lower()

    def expect(self, *allowed: str) -> str:
        word = self.word()
        if word not in [choice.lower() for choice in allowed]:
            found = f"found {word[:40]!r}; correct the file" if word else "the file ends; export it again"
            self.fail(f"expected {' or '.join(allowed)}, but {found}")
        return word

    def number(self) -> float:
        if self.word(peek=True) == ":":
            self.word()
        if not (word := self.word()):
            self.fail("expected a number, but the file ends; export it again")
        try:
            return numbers([" ".join(split_row(word, 1))])[0]
        except ValueError as error:
            self.fail(str(error))

    def name(self) -> str:
        match = _NAME.match(self.text, self.at)
        assert match is not None
        self.at = match.end()
        return match[0].strip()

    def offset(self) -> np.ndarray:
        self.expect("{")
        self.expect("OFFSET")
        return np.array([self.number() for _ in range(3)])

    def hierarchy(self) -> None:
        self.expect("HIERARCHY")
        stack: list[int] = []
        while True:
            outside = ("ROOT", "MOTION") if self.names else ("ROOT",)
            word = self.expect(*(("JOINT", "End", "}") if stack else outside))
            if word == "motion":
                return
            if word == "}":
                stack.pop()
            elif word == "end":
                self.name()
                self.tips[stack[-1]] = self.offset()
                self.expect("}")
            else:
                if len(self.names) >= limits.JOINTS or len(stack) >= limits.DEPTH:
                    most = f"{limits.JOINTS} joints, nested {limits.DEPTH} deep"
                    self.fail(f"over the limit of {most}; export only the body")
                self.parents.append(stack[-1] if stack else -1)
                stack.append(len(self.names))
                self.names.append(self.name())
                self.offsets.append(self.offset())
                self.channels.append(self.joint_channels())

    def joint_channels(self) -> tuple[str, ...]:
        if self.word(peek=True) != "channels":
            return ()
        self.word()
        if (count := self.number()) not in range(7):
            self.fail(f"a joint has 0 to 6 channels, not {count:g}; export it without scale channels")
        channels = tuple(self.expect(*POSITIONS, *ROTATIONS).capitalize() for _ in range(int(count)))
        if len(set(channels)) < len(channels):
            self.fail("a channel is listed twice; correct the file")
        return channels

    def motion(self) -> tuple[np.ndarray, float]:
        self.expect("Frames")
        frames, claim = self.number(), self.text.count("\n", 0, self.at) + 1
        if frames < 1 or frames % 1:
            self.fail(f"Frames is {frames:g}; a take needs a whole number of frames, at least one")
        limits.check_take(f"{self.path}, line {claim}", frames, len(self.names))
        self.expect("Frame")
        self.expect("Time")
        if not 1e-5 <= (frame_time := self.number()) <= 100:
            self.fail(f"Frame Time is {frame_time:g}; it must be the seconds from one frame to the next")
        if not (width := sum(map(len, self.channels))):
            self.fail("no joint has channels; export the take with its animation")

        values, last = array.array("d"), claim
        for last, line in numbered_lines(self.text, self.at):
            if line.startswith(("#", "//")):
                continue
            try:
                row = numbers(split_row(line, width)[: 2 * width], missing=True)
            except ValueError as error:
                self.fail(str(error), last)
            if len(row) != width:
                count = "too many" if len(row) == 2 * width else len(row)
                self.fail(f"{count} values in a row for {width} channels; the file is cut short or damaged", last)
            if len(values) == frames * width:
                self.fail(f"more rows than the {frames:.0f} that Frames gives on line {claim}; correct Frames", last)
            values.extend(row)
        if len(values) < frames * width:
            rows = len(values) // width
            self.fail(
                f"Frames is {frames:.0f}, but {rows} rows follow, ending on line {last}; "
                "export it again, or correct Frames",
                claim,
            )
        return np.frombuffer(values).reshape(-1, width), frame_time
