"""What videos, photos and folders of frames have in common."""

import dataclasses
import importlib
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
from jaxtyping import Int, UInt8

from nrmf_jax.errors import InputError

Image = UInt8[np.ndarray, "height width 3"]  # blue, green, red
Frames = Iterator[tuple[int, Image]]  # numbered from 0


@dataclasses.dataclass(frozen=True)
class Film:
    """Footage that has been opened and not yet decoded.

    Attributes:
      size: The width and height as a player shows them: upright, and in square pixels.
      fps: None for photos.
      numbers: Of the stored frames. A video's are numbered by their time, so a number is skipped where a frame was
        dropped, and repeated where a frame comes too soon to get its own.
      frames: Decodes one frame for each number, from the first or from the one that it is given.
      first: The number in the name of a folder's first frame.
      focal: The focal length in pixels, if the file states it.
    """

    size: tuple[int, int]
    fps: float | None
    numbers: Int[np.ndarray, " stored"]
    frames: Callable[..., Frames]
    first: int = 0
    focal: float | None = None

    @property
    def count(self) -> int:
        """Its length in frames, with those that were dropped."""
        return int(self.numbers[-1]) + 1


def video_extra(module: str) -> ModuleType:
    """Import a module of the extra `[video]`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'video and photos need the extra `video` ({error}); run `pip install ".[video]"` in your clone of nrmf-jax'
        ) from None
