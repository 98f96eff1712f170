"""The one place where bytes become text, and text becomes numbers."""

import codecs
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from nrmf_jax.errors import InputError
from nrmf_jax.io import limits

GAPS = frozenset(("", "-", "na", "n/a", "#n/a", "null", "none"))  # what stands for no number in a cell
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of a first character that is ASCII tell the encoding.
_UNMARKED = {
    rb"[\t-~]\0\0\0": "utf-32-le",
    rb"\0\0\0[\t-~]": "utf-32-be",
    rb"[\t-~]\0": "utf-16-le",
    rb"\0[\t-~]": "utf-16-be",
}
_DECIMAL_COMMA = re.compile(r"[-+\u2212]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
# How C libraries other than glibc print NaN.
_NAN = re.compile(r"[-+]?(nan\(\w*\)|1\.#(qnan|snan|ind)0*)", re.IGNORECASE)
_LARGEST = 1e12


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with its lines ending in "\\n".

    Bytes of a legacy code page are not guessed at: they become surrogates, which "surrogateescape" writes back.
    """
    return decode(path, read_bytes(path, limits.TEXT_BYTES))


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """The content of a file or pipe of at most `limit` bytes."""
    path = Path(path)
    try:
        limits.check_bytes(path, path.stat().st_size, limit)
        with path.open("rb") as file:
            data = file.read(-1 if path.is_file() else limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}); check the path") from error
    limits.check_bytes(path, len(data), limit)
    return data


def encoding_of(data: bytes) -> str:
    """The encoding that the first bytes show, or else "utf-8"."""
    marked = (name for mark, name in _MARKS.items() if data.startswith(mark))
    unmarked = (name for start, name in _UNMARKED.items() if re.match(start, data))
    return next(marked, next(unmarked, "utf-8"))


def decode(path: str | os.PathLike[str], data: bytes) -> str:
    """The text that `read_text` makes of a file's bytes."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeError as error:
        raise InputError(f"{path}: damaged {encoding.upper()} text; save it again as UTF-8") from error
    del data
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: not a text file; export it as text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def numbered_lines(text: str, start: int = 0, *, strip: str | None = None) -> Iterator[tuple[int, str]]:
    """The lines from character `start` that are not blank, stripped and with their numbers, a block at a time.

    With `strip`, only those characters count as blank.
    """
    number = text.count("\n", 0, start)
    while start < len(text):
        stop = text.find("\n", start + (1 << 20))
        stop = len(text) if stop < 0 else stop
        for line in text[start:stop].split("\n"):
            number += 1
            if line := line.strip(strip):
                yield number, line
        start = stop + 1


def split_row(line: str, count: int) -> list[str]:
    """The words of a row that should hold `count` numbers, between spaces, semicolons or commas.

    A comma is a decimal comma, and becomes a point, if the row has no points and something else parts its numbers.
    """
    words = line.replace(";", " ").split(maxsplit=2 * count)
    if "," not in line:
        return words
    if "." not in line and (len(words) > 1 or count == 1):
        commas = [word for word in words if "," in word]
        if all(map(_DECIMAL_COMMA.fullmatch, commas)):
            return [word.replace(",", ".") for word in words]
    return line.replace(";", " ").replace(",", " ").split(maxsplit=2 * count)


def numbers(words: Sequence[str], *, missing: bool = False) -> list[float]:
    """Words as numbers, among which NaN may be if `missing`. Raises a `ValueError` that says what is wrong."""
    try:
        values = list(map(float, words))
        if math.hypot(*values) < _LARGEST:
            return values
    except ValueError:
        pass
    return [_number(word, missing) for word in words]


def _number(word: str, missing: bool) -> float:
    try:
        value = math.nan if _NAN.fullmatch(word) else float(word.replace("\u2212", "-"))
    except ValueError:
        fix = "write decimals with a point, and separate values by spaces" if "," in word else "correct it"
        raise ValueError(f"{word[:40]!r} is not a number; {fix}") from None
    if abs(value) >= _LARGEST or (math.isnan(value) and not missing):
        raise ValueError(f"{word[:40]!r} is not a usable number; correct it")
    return value
