"""Writing files whole or not at all."""

import contextlib
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from nrmf_jax.errors import InputError


def _scratch_name(path: Path, process: int | str) -> str:
    """The hidden name under which a process writes this file."""
    return f".{path.stem[:48]}-{zlib.crc32(os.fsencode(path.name)):08x}.{process}.partial{path.suffix}"


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path, with the same suffix, that becomes `path` only if the block succeeds.

    The block may make a file or a folder there. A folder that has content is never replaced.
    """
    path = Path(path)
    scratch = path.parent / _scratch_name(path, os.getpid())
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}); choose another output") from error
    finally:
        with contextlib.suppress(OSError):
            shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()


def remove_scratch(paths: Iterable[Path]) -> None:
    """Remove what killed processes left of their attempts to write these files."""
    ours = {path.with_name(_scratch_name(path, "*")) for path in paths}
    for folder in {path.parent for path in ours}:
        for file in folder.glob(".*.partial.*"):
            if file.with_name(re.sub(r"\d+(?=\.partial\.\w+$)", "*", file.name)) in ours:
                with contextlib.suppress(OSError):
                    file.unlink()


def cache_folder() -> Path:
    """Where what can be made again is kept."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nrmf-jax"
