"""The one exception that bad input raises."""

import contextlib
from collections.abc import Iterator


class InputError(ValueError):
    """A file, array or option cannot be used. The one-line message names it, the cause and the fix."""


class UnusableError(InputError):
    """A sound file that holds something else than is needed. One that was only found in a folder is passed over."""


@contextlib.contextmanager
def naming(name: object, *others: object) -> Iterator[None]:
    """Begin the block's errors with a file's name, unless they begin with it, or with one of the others, already."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(tuple(f"{file}{end}" for file in (name, *others) for end in ":,/\\")):
            raise
        raise InputError(f"{name}: {error}") from None
