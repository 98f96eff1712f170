"""What the commands that read takes have in common: options for rigs, lists of inputs, and names for outputs."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import tyro

from nrmf_jax.errors import InputError

if TYPE_CHECKING:
    from nrmf_jax.body.model import BodyModel
    from nrmf_jax.body.skeleton import Skeleton
    from nrmf_jax.io.takes import Take


@dataclasses.dataclass(frozen=True)
class RigOptions:
    """How to read the inputs. What is not given is detected."""

    fps: float | None = None
    """The inputs' frames per second, in place of what they state. AMC files state none and default to 120."""
    units: str | None = None
    """Their unit of length: m, dm, cm, mm, in, ft, cmu, or a number of metres."""
    up: Literal["x", "y", "z", "-x", "-y", "-z"] | None = None
    """Their up axis."""
    rest: Literal["zero", "first", "motion", "smpl"] | None = None
    """Their rest pose: all rotations zero, the first frame, inferred from the motion, or zero and exactly SMPL's."""
    mapping: Path | None = None
    """A JSON file that gives the rig's names for human joints, such as {"left_wrist": "main_g"}."""

    def read(
        self, path: Path, *, skeleton: "Skeleton | Literal['own'] | None" = None, body: "BodyModel | None" = None
    ) -> "Take":
        """`read_take` with these options."""
        from nrmf_jax.io.takes import read_take

        return read_take(path, **dataclasses.asdict(self), skeleton=skeleton, body=body)


Rig = Annotated[RigOptions, tyro.conf.OmitArgPrefixes]
DETECT = RigOptions()


def find_inputs(
    paths: Sequence[Path], suffixes: Collection[str], *, whole: Callable[[Path], bool] = lambda folder: False
) -> dict[Path, Path]:
    """Files, and the files with these suffixes anywhere in folders, each with its path relative to what was given.

    A folder of which `whole` is true is one input, like a file.
    """

    def search(folder: Path) -> Iterator[Path]:
        for entry in sorted(folder.glob("[!.]*")):
            if entry.is_file():
                yield from [entry] if entry.suffix.lower() in suffixes else []
            elif entry.is_dir() and whole(entry):
                yield entry
            elif not entry.is_symlink():
                yield from search(entry)

    found: dict[Path, Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder; check the path")
        if not path.is_dir() or whole(path):
            found[path] = Path(path.absolute().name)
        elif inside := {file: file.relative_to(path) for file in search(path)}:
            found |= inside
        else:
            raise InputError(f"{path}: holds no {', '.join(suffixes)} files; choose another folder")
    if not found:
        raise InputError("no inputs; name at least one file or folder")
    return found


def plan_outputs(
    paths: Sequence[Path],
    output: Path,
    suffixes: Collection[str],
    *,
    suffix: str | None = None,
    overwrite: bool = False,
    whole: Callable[[Path], bool] = lambda folder: False,
) -> dict[Path, Path]:
    """The output file for each input.

    One input file goes to `output` itself, unless that is a folder or has no suffix. Otherwise `output` is a folder
    that mirrors the inputs, with the given `suffix` or else their own (.bvh for .amc, which is not written).
    """
    inputs = find_inputs(paths, suffixes, whole=whole)
    if len(paths) == 1 and paths[0] in inputs and output.suffix and not output.is_dir():
        outputs = {paths[0]: output}
    elif output.is_file() or (output.suffix.lower() in {*suffixes, suffix, ".glb"} and not output.is_dir()):
        raise InputError(f"{output}: several inputs need a folder as their output, not a file")
    else:
        outputs = {
            file: output / name.with_suffix(suffix or (".bvh" if name.suffix.lower() == ".amc" else name.suffix))
            for file, name in inputs.items()
        }
    sources: dict[Path, Path] = {}
    for file, target in outputs.items():
        if sources.setdefault(target, file) != file:
            raise InputError(f"{sources[target]} and {file} would both be written to {target}; give them separately")
    if not overwrite:
        protect_inputs(inputs, outputs.values())
    return outputs


def protect_inputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs, under any name."""

    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    taken = {identity(path) for path in inputs if path.exists()}
    for path in outputs:
        if path.exists() and identity(path) in taken:
            raise InputError(f"{path}: is an input, and would be replaced; choose another output or pass --overwrite")
