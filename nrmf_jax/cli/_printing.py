"""Printing the library's messages, which name arguments in backticks, with the running command's flags instead."""

import dataclasses
import inspect
import io
import re
import sys
from collections.abc import Callable

_ARGUMENT = re.compile(r"""`(\w+)(?:=['"]?([^`'"]*)['"]?)?`""")
_flags: set[str] = set()


def use_flags_of(command: Callable) -> None:
    """From now on, the flags are this function's keywords, and the fields of those that are groups."""
    _flags.clear()
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.default):
            _flags.update(vars(parameter.default))
        elif parameter.kind is parameter.KEYWORD_ONLY:
            _flags.add(name)


def as_flags(text: str) -> str:
    """`image_size` becomes --image-size, and `up='z'` becomes --up z. What is no flag stays as it is."""

    def flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if name not in _flags:
            return match[0]
        given = "" if value is None else f"={value}" if value.startswith("-") else f" {value}"
        return f"--{name.replace('_', '-')}{given}"

    return _ARGUMENT.sub(flag, text)


def say(line: str) -> None:
    print(as_flags(line), flush=True)


def warn(text: str) -> None:
    """Print one line to stderr."""
    print("nrmf:", *as_flags(text).split(), file=sys.stderr, flush=True)


def allow_any_name() -> None:
    """A console's code page may lack the letters of a file's name, which are then escaped."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
