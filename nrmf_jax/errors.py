"""The one exception that bad input raises."""


class InputError(ValueError):
    """A file, array or option cannot be used. The one-line message names it, the cause and the fix."""
