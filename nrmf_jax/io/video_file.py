"""Videos, photos and folders of frames, one image at a time."""

import contextlib
import os
import re
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np

from nrmf_jax.errors import InputError
from nrmf_jax.io.atomic import atomic_path
from nrmf_jax.io.detections import frame_numbers
from nrmf_jax.io.film import Film, Frames, Image, video_extra
from nrmf_jax.io.lens import photo_focal
from nrmf_jax.io.video_stream import open_video

VIDEOS = (".mp4", ".mov", ".m4v", ".3gp", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts", ".m2ts")
_NEED_PLUGIN = (".heic", ".heif", ".avif", ".jxl")  # photos that Pillow may be unable to read
PHOTOS = (".jpg", ".jpeg", ".png", ".bmp", ".webp", ".tif", ".tiff", *_NEED_PLUGIN)
_H264 = ("h264", "yuv420p", {"crf": "20", "preset": "veryfast"})
# What can be written: the encoder, its pixel format and its options. Browsers play all but the last.
CODECS = {
    ".mp4": _H264,
    ".mov": _H264,
    ".webm": ("libvpx-vp9", "yuv420p", {"crf": "30", "b": "0", "deadline": "realtime", "cpu-used": "8"}),
    ".avi": ("mjpeg", "yuvj420p", {"qmin": "3", "qmax": "3"}),
}
_BT601 = 6  # FFmpeg's number for the colour matrix with which it converts by default


def photos_in(folder: Path) -> list[Path]:
    """The images directly in a folder, without hidden ones."""
    files = folder.iterdir() if folder.is_dir() else ()
    return sorted(file for file in files if file.suffix.lower() in PHOTOS and file.name[0] != "." and file.is_file())


def is_film(path: Path) -> bool:
    """Whether this is a video, a photo, or a folder of images whose names differ in nothing but numbers."""
    if not path.is_dir():
        return path.suffix.lower() in VIDEOS + PHOTOS
    names = [re.sub(r"[0-9]+", "0", file.name.lower()) for file in photos_in(path)]
    return len(names) > 1 and len(set(names)) == 1


def open_film(path: str | os.PathLike[str]) -> Film:
    """Open a video, a photo, or a folder of numbered frames."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    if not path.is_dir() and path.suffix.lower() not in PHOTOS:
        return open_video(path)
    if not (files := photos_in(path) if path.is_dir() else [path]):
        raise InputError(f"{path}: holds no images; give a video, a photo or a folder of frames")
    numbered = sorted(zip(frame_numbers(path, [file.stem for file in files]), files, strict=True))
    first = numbered[0][0]
    numbers = np.array([number - first for number, _ in numbered])
    shape = _read_photo(numbered[0][1]).shape

    def frames(start: int = 0) -> Frames:
        for number, file in numbered[np.searchsorted(numbers, start) :]:
            if (image := _read_photo(file)).shape != shape:
                raise InputError(f"{file}: its size is not the first frame's; keep one video's frames together")
            yield number - first, image

    return Film((shape[1], shape[0]), None, numbers, frames, first if path.is_dir() else 0, photo_focal(numbered[0][1]))


@contextlib.contextmanager
def video_writer(path: Path, size: tuple[int, int], fps: float) -> Iterator[Callable[[Image], None]]:
    """A function that adds one image. The file appears when the block ends. An odd width or height grows by one."""
    av = video_extra("av")
    codec, pixel_format, options = CODECS[path.suffix.lower()]
    width, height = size
    padding = ((0, height % 2), (0, width % 2), (0, 0))

    def write(image: Image) -> None:
        container.mux(stream.encode(av.VideoFrame.from_ndarray(np.pad(image, padding, "edge"), "bgr24")))

    streaming = {"movflags": "+faststart"} if codec == "h264" else {}
    with atomic_path(path) as scratch:
        try:
            with av.open(str(scratch.absolute()), "w", container_options=streaming) as container:
                stream = container.add_stream(codec, Fraction(fps).limit_denominator(1001), dict(options))
                stream.width, stream.height = width + width % 2, height + height % 2
                stream.pix_fmt = pixel_format
                stream.codec_context.colorspace = _BT601
                yield write
                container.mux(stream.encode())
        except (av.FFmpegError, av.codec.codec.UnknownCodecError) as error:
            if isinstance(error, OSError):
                raise
            raise InputError(f"{path}: cannot be encoded ({error}); try another of {', '.join(CODECS)}") from error


def _read_photo(path: Path) -> Image:
    import PIL.Image
    import PIL.ImageOps

    try:
        with PIL.Image.open(path) as stored:
            photo = PIL.ImageOps.exif_transpose(stored)
            if photo.mode[0] in "IF":  # Pillow would clip these deep greys at 255.
                grey = np.nan_to_num(np.asarray(photo, float))
                white = max(grey.max(), 1 if photo.mode == "F" else 65535)
                photo = PIL.Image.fromarray((255 * grey.clip(0) / white).round().astype(np.uint8))
            return np.asarray(photo.convert("RGB"))[..., ::-1].copy()
    except (OSError, ValueError, SyntaxError, PIL.Image.DecompressionBombError) as error:
        cause = "cut short, or no image that can be decoded"
        if path.suffix.lower() in _NEED_PLUGIN:
            cause = f"{path.suffix[1:].upper()} photos cannot be decoded"
        raise InputError(f"{path}: {cause}; export it as JPEG") from error
