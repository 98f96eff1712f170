"""What is refused before any work is done: options that would do nothing, and outputs that cannot or may not be."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

from nrmf_jax.detect.kinds import Kind, kind_of
from nrmf_jax.detect.unread import FBX_ROUTE
from nrmf_jax.errors import InputError
from nrmf_jax.files.options import WRITABLE, File, ReadOptions
from nrmf_jax.io.rig_files import SCENES

_READ_WITH = {
    Kind.RIG: ("fps", "up", "units", "rest", "mapping", "clip"),
    Kind.SMPL: ("fps", "up"),
    Kind.ESTIMATES: ("fps", "up", "person"),
    Kind.GENERATED: ("fps", "up", "person"),
    Kind.POINTS: ("fps", "up", "units"),
    Kind.QUATERNIONS: ("fps",),
}


def check_reading(options: ReadOptions, files: Iterable[Path], *, own: bool = False) -> None:
    """Refuse an option that would do nothing to any of these takes. With `own`, rigs keep their own joints."""
    check_applying(options.given(), files, _READ_WITH, kind_of)
    if own and options.rest:
        raise InputError("`rest` does not apply to a rig that keeps its own joints; drop it")


def check_applying(
    given: Collection[str],
    files: Iterable[Path],
    applying: Mapping[Kind, Collection[str]],
    kind_of: Callable[[Path], Kind],
) -> None:
    """Refuse an option that applies to the kind of none of these files. No more are opened than need be."""
    idle = list(given)
    found: dict[Kind, Path] = {}
    for file in files:
        if not idle:
            return
        with contextlib.suppress(InputError):  # It is reported when its turn comes.
            if (kind := kind_of(file)) in applying:
                found.setdefault(kind, file)
                useful = set(applying[kind]) - (set() if file.suffix.lower() in SCENES else {"clip"})
                idle = [name for name in idle if name not in useful]
    if idle and found:
        named = ", ".join(map(str, found.values()))
        read = " and ".join(kind.value for kind in found)
        raise InputError(f"{named}: read as {read}, to which `{idle[0]}` does not apply; drop it")


def check_formats(
    inputs: Iterable[Path],
    outputs: Iterable[Path],
    *,
    to: str | None = None,
    body: object,
    character: File | None = None,
) -> None:
    """Refuse an output of a format that is unknown or is not `to`, and a body that nothing would use."""
    suffixes = {path.suffix.lower(): path for path in outputs}
    for suffix, path in suffixes.items():
        if suffix == ".fbx":
            raise InputError(f"{path}: {FBX_ROUTE}")
        if suffix not in WRITABLE:
            raise InputError(f"{path}: cannot write this kind of file; end its name in one of {', '.join(WRITABLE)}")
        if to and suffix != f".{to}":
            raise InputError(f"{path}: its suffix disagrees with `to={to!r}`; drop one of them")
        if suffix == ".vrm" and not character and not any(file.suffix.lower() in SCENES for file in inputs):
            raise InputError(f"{path}: a VRM is an avatar; give yours as `character`, or write an animation as .vrma")
    if body and set(suffixes) == {".bvh"} and not any(map(_has_betas, inputs)):
        raise InputError(f"{suffixes['.bvh']}: a BVH has no mesh or betas, so `body` does not apply; drop it")


def check_character(character: File | None, outputs: Iterable[Path]) -> None:
    """Refuse a character that is none, or an output that cannot hold it. This starts JAX, so hosts must have joined."""
    if character:
        from nrmf_jax.tasks.characters import load_character  # slow to import

        loaded = load_character(character)
        for path in outputs:
            loaded.check(path)


def check_outputs(inputs: Iterable[object], outputs: Iterable[Path], *, overwrite: bool | None = None) -> None:
    """Refuse an output that cannot be written, or that is one of the inputs under any name.

    Args:
      inputs: All that is read. What is no path is ignored.
      outputs: The files that will be written.
      overwrite: Whether inputs may be replaced; None where the caller has no such option.
    """
    protected = set() if overwrite else {_identity(path) for path in inputs if isinstance(path, os.PathLike | str)}
    probed = set()
    for path in outputs:
        if os.path.isdir(path):
            raise InputError(f"{path}: cannot be written, since a folder has its name; choose another output")
        if path.parent not in probed:
            check_folder(path)
            probed.add(path.parent)
        if (identity := _identity(path)) and identity in protected:
            otherwise = "" if overwrite is None else " or pass `overwrite`"
            raise InputError(f"{path}: is an input, and would be replaced; choose another output{otherwise}")


def check_folder(path: Path) -> None:
    """Refuse a path in whose folder nothing can be made."""
    try:
        path.exists()  # raises if the name is too long
        tempfile.TemporaryFile(dir=next(filter(os.path.lexists, path.absolute().parents))).close()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another output") from None


def _identity(path: File) -> int | None:
    try:
        stat = os.stat(path)
    except OSError:
        return None
    return stat.st_dev << 128 | stat.st_ino


def _has_betas(path: Path) -> bool:
    try:
        return kind_of(path) in (Kind.SMPL, Kind.ESTIMATES, Kind.CLOUDS)
    except InputError:
        return True  # It is reported when its turn comes.
