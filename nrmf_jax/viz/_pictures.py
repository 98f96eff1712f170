"""Contact sheets and GIFs."""

import importlib.resources
import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nrmf_jax.body.model import BodyModel
from nrmf_jax.errors import InputError
from nrmf_jax.viz._raster import draw
from nrmf_jax.viz._scene import DOUBTFUL, GUESSED, Betas, Figure, Rows, legend, stage

GIF_FPS, GIF_SECONDS = 25, 60
_LEGEND_LINES = 45  # the width, in heights of a line, from which a legend fits on one
_INK, _FAINT = (38, 44, 58), (128, 136, 152)


def contact_sheet(
    rows: Rows,
    body: BodyModel | None = None,
    *,
    fps: float | None = None,
    betas: Betas | None = None,
    columns: int = 8,
    size: int = 260,
) -> Image.Image:
    """A strip for each row, `size` pixels high, of `columns` instants from its start to its end."""
    _check(size, columns)
    figures = stage(rows, body, fps, betas)
    columns = min(columns, max(len(figure.positions) for figure in figures))
    width, line = _width(figures, size), _line(size)
    strip = size + 2 * line
    sheet = _blank(columns * width, len(figures) * strip, line, figures)
    for row, figure in enumerate(figures):
        _write(sheet, figure.label, sheet.width // 2, row * strip, sheet.width, line, _INK)
        for column, time in enumerate(np.linspace(0, figure.seconds, columns)):
            left, top = column * width, row * strip + line
            sheet.paste(draw(figure, time, width, size), (left, top))
            caption = f"{time:.2f} s" + ", doubtful" * int(figure.doubtful[figure.frame(time)])
            _write(sheet, caption, left + width // 2, top + size, width, line * 3 // 4, _FAINT)
    return sheet


def gif(
    rows: Rows, body: BodyModel | None = None, *, fps: float | None = None, betas: Betas | None = None, size: int = 320
) -> bytes:
    """The rows side by side, `size` pixels high, looping in real time at 25 frames a second."""
    _check(size)
    figures = stage(rows, body, fps, betas)
    seconds = max(figure.seconds for figure in figures)
    if seconds > GIF_SECONDS:
        raise InputError(f"a GIF holds up to {GIF_SECONDS} s, not {seconds:.0f}; use `begin` and `end`, or write .html")
    width, line = _width(figures, size), _line(size)
    blank = _blank(len(figures) * width, size + line, line, figures)
    for column, figure in enumerate(figures):
        _write(blank, figure.label, column * width + width // 2, 0, width, line, _INK)

    def picture(time: float) -> Image.Image:
        frame = blank.copy()
        for column, figure in enumerate(figures):
            frame.paste(draw(figure, time, width, size), (column * width, line))
        return frame

    # One palette for all frames, so that still regions neither flicker nor cost bytes.
    colours = {colour for figure in figures for colour in figure.colours}
    if any(figure.notes for figure in figures):
        colours |= {DOUBTFUL}
        colours |= {GUESSED, *(tuple((np.add(colour, GUESSED) // 2).tolist()) for colour in colours)}
    palette = _palette(colours)
    times = np.arange(int(seconds * GIF_FPS + 1e-6) + 1) / GIF_FPS
    frames = (picture(time).quantize(palette=palette, dither=Image.Dither.NONE) for time in times)
    file = io.BytesIO()
    next(frames).save(file, "GIF", save_all=True, append_images=frames, duration=1000 // GIF_FPS, loop=0)
    return file.getvalue()


def _palette(colours: set[tuple[int, int, int]]) -> Image.Image:
    """The floor's and the text's greys, and each figure's shades with their blends into white at its edges."""
    ramps = [np.linspace((255, 255, 255), (200, 206, 220), 28), np.linspace((200, 204, 214), _INK, 16)]
    steps = 212 // len(colours)
    for colour in np.array(sorted(colours)):
        ramps.append(np.linspace(0.32 * colour, 1.04 * colour, steps * 5 // 8))
        ramps.append(np.linspace(1.04 * colour, 1.04 * colour + 34, steps // 8))
        ramps.append(np.linspace(0.7 * colour, (240, 242, 246), steps // 4))
    palette = Image.new("P", (1, 1))
    palette.putpalette(np.vstack(ramps).clip(0, 255).astype(np.uint8).tobytes())
    return palette


def _check(size: int, columns: int = 1) -> None:
    if not 32 <= size <= 2048:
        raise InputError(f"a size of {size} pixels cannot be drawn; choose from 32 to 2048")
    if not 1 <= columns <= 64:
        raise InputError(f"{columns} columns cannot be drawn; choose from 1 to 64")


def _line(size: int) -> int:
    return max(18, size // 11)


def _width(figures: list[Figure], size: int) -> int:
    return int(size * max(figure.breadth for figure in figures))


def _blank(width: int, height: int, line: int, figures: list[Figure]) -> Image.Image:
    """A white picture of this size, with the figures' legend under it if they have one."""
    small = line * 3 // 4
    notes = legend(figures) if width > _LEGEND_LINES * small else legend(figures).replace(". ", ".\n")
    image = Image.new("RGB", (width, height + small * len(notes.splitlines()) + small // 3 * bool(notes)), "white")
    for row, text in enumerate(notes.splitlines()):
        _write(image, text, width // 2, height + row * small, width, min(small, width // 18), _INK)
    return image


def _write(image: Image.Image, text: str, middle: int, top: int, room: int, line: int, ink: tuple[int, ...]) -> None:
    """One centred line of text, shortened from the left to fit."""
    path = importlib.resources.files("matplotlib") / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    font = ImageFont.truetype(str(path), 0.6 * line) if path.is_file() else ImageFont.load_default(0.6 * line)
    text = " ".join(text.encode("utf-8", "replace").decode().split())[-300:]
    while len(text) > 2 and font.getlength(text) > room - 8:
        text = "…" + text[2:]
    ImageDraw.Draw(image).text((middle, top + 0.6 * line), text, ink, font, anchor="mm")
