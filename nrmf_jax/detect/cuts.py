"""Where one shot of a video ends and the next begins."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from nrmf_jax.detect.background import Corners, Grey
from nrmf_jax.io.film import video_extra

_THUMBNAIL = (48, 48)
_BLANK = 2.0  # grey levels of contrast below which an image shows nothing, as in a fade or a flash
_REPEATED, _SLIGHT = 0.002, 0.02  # changes below which a frame is the last one again, and is not worth a new search
_NEIGHBOURS = 4  # frames on either side
_ABRUPT = 1.8  # times the largest change among those, from which a change is no movement
_OTHER_SCENE = 0.25  # the change from which a picture may be of something else; unrelated ones have about 1
_LOST = 0.25  # the share of the background's corners that may seem to outlast a cut
_JUMP = (0.12, 2.0)  # of their own extent: how far a person may seem to move at once, and with each second


class CutFinder:
    """Give it the frames in order. It keeps little of each."""

    def __init__(self) -> None:
        self._cv2 = video_extra("cv2")
        self._last: np.ndarray | None = None
        self._frames: list[int] = []  # that show something new
        self._changes: list[float] = []  # from each of those to the next

    def add(self, frame: int, grey: Grey) -> bool:
        """Whether a cut may have come before this frame, as far as can be told without those after it."""
        thumbnail = self._cv2.resize(grey, _THUMBNAIL, interpolation=self._cv2.INTER_AREA).astype(float)
        if thumbnail.std() < _BLANK:
            return False
        thumbnail = (thumbnail - thumbnail.mean()) / thumbnail.std()  # so that a change of light is none
        change = 0.0
        if self._last is not None:
            if (change := float(np.abs(thumbnail - self._last).mean())) < _REPEATED:
                return False
            self._changes.append(change)
        self._last = thumbnail
        self._frames.append(frame)
        return change > max(_ABRUPT * max(self._changes[-1 - _NEIGHBOURS : -1], default=0), _SLIGHT)

    def cuts(
        self, flows: dict[int, Corners], people: Sequence[Float[np.ndarray, "people 33 n"]], fps: float
    ) -> list[int]:
        """The frames that begin a new shot: the picture changes abruptly, and the background or everybody is lost."""
        changes, found = self._changes, []
        for index, (before, frame) in enumerate(itertools.pairwise(self._frames)):
            change = changes[index]
            around = changes[max(index - _NEIGHBOURS, 0) : index] + changes[index + 1 : index + 1 + _NEIGHBOURS]
            if change <= max(_ABRUPT * max(around, default=0), _SLIGHT):
                continue
            moved = _least_movement(people[before], people[frame])
            jumped = moved > _JUMP[0] + _JUMP[1] * (frame - before) / fps
            # Without a background to go by, someone who stays in place shows that the shot goes on.
            stays = frame == before + 1 and np.isfinite(moved)
            lost = not stays if np.isnan(flows[frame].followed) else flows[frame].followed < _LOST
            if jumped or (lost and change > _OTHER_SCENE):
                found.append(frame)
        return found


def _least_movement(before: Float[np.ndarray, "people 33 n"], after: Float[np.ndarray, "others 33 n"]) -> float:
    """Of the landmarks of the person who moved least, in their own extent. NaN if either frame has nobody."""
    if not len(before) or not len(after):
        return np.nan
    apart = np.linalg.norm(before[:, None, :, :2] - after[:, :, :2], axis=-1).mean(-1)
    return float(np.min(apart / np.ptp(before[..., :2], axis=1).max(-1, keepdims=True).clip(1)))
