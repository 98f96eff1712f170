"""From the files and folders that a user names to the takes in them, each with its output."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from nrmf_jax.detect import kinds
from nrmf_jax.detect.kinds import Kind
from nrmf_jax.detect.tables import may_hold_points
from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.files.log import read_log
from nrmf_jax.files.options import WRITABLE, File, ReadOptions
from nrmf_jax.io import containers, generated
from nrmf_jax.io.calibration import read_cameras
from nrmf_jax.io.ordering import last_number, natural
from nrmf_jax.io.point_table import TABLES
from nrmf_jax.io.video_file import is_film

TAKES = (*kinds.ROTATIONS, Kind.GENERATED)  # what a command that works on rotations accepts
VIEWS = (Kind.PIXELS, Kind.FILM)  # the kinds to which `cameras` applies
Options = TypeVar("Options", bound=ReadOptions)


class Item(NamedTuple):
    """One take. Its paths are strings, which are far smaller than a `Path`: an archive may have millions."""

    inputs: tuple[str, ...]  # Only the views of several cameras make more than one.
    output: str | None = None
    sample: int | None = None  # in a file that holds several
    named: bool = True  # rather than found in a folder

    @property
    def source(self) -> Path:
        return Path(self.inputs[0])

    @property
    def target(self) -> Path:
        assert self.output is not None
        return Path(self.output)

    @property
    def name(self) -> str:
        return ", ".join(self.inputs) + ("" if self.sample is None else f"#{self.sample}")

    def select(self, options: Options) -> Options:
        """The options that choose this take of its file."""
        return options if self.sample is None else dataclasses.replace(options, person=self.sample)


def find_inputs(
    paths: Sequence[Path], accepted: Collection[Kind], *, without: Path | None = None
) -> Iterator[tuple[Path, Path]]:
    """Files, and those that may be of these kinds anywhere in folders, each with its path relative to what was given.

    A folder's are in the order of their numbers. A folder of frames is one input. `without` is the output
    folder, which is left out; with it, so are the results that earlier runs made of these inputs in other subfolders.
    """
    suffixes = kinds.suffixes(*accepted)
    left_out = without and without.resolve()
    whole: Callable[[Path], bool] = kinds.is_one_take if Kind.PIXELS in accepted else lambda folder: False

    def search(folder: Path, root: Path, results: frozenset[Path] = frozenset()) -> Iterator[Path]:
        try:
            names = sorted((name for name in os.listdir(folder) if name[0] != "."), key=natural)
        except OSError:
            yield folder  # It is reported when its turn comes.
            return
        if without and folder != root:
            results |= _results_in(folder, root)
        takes = {stem for stem, end in map(os.path.splitext, names) if end.lower() in set(suffixes) - set(TABLES)}
        for entry in map(folder.joinpath, names):
            if not os.path.exists(entry):  # A dangling link fails when its turn comes.
                yield from [entry] if entry.suffix.lower() in ("", *suffixes) else []
            elif entry.is_file():
                wanted = entry.suffix.lower() in suffixes and entry not in results
                yield from [entry] if wanted and not _is_side_table(entry, takes) else []
            elif entry.is_dir() and entry.resolve() != left_out:
                yield from [entry] if whole(entry) else [] if entry.is_symlink() else search(entry, root, results)

    if not paths:
        raise InputError("no inputs; name at least one file or folder")
    if len(paths) == 1 and not paths[0].exists():
        raise InputError(f"{paths[0]}: no such file or folder; check the path")
    for path in dict.fromkeys(paths):
        if not path.is_dir() or whole(path):
            yield path, Path(path.absolute().name)
            continue
        file = None
        for file in search(path, path):
            yield file, Path(os.path.relpath(file, path if file != path else path.parent))
        if file is None:
            raise InputError(f"{path}: holds no {', '.join(suffixes)} files; choose another folder")


def find_takes(paths: Sequence[Path], accepted: Collection[Kind], *, person: int | None) -> list[Item]:
    """The takes for a command that writes no file for each."""
    named = set(paths)
    return [
        Item((str(file),), None, sample, file in named)
        for file, _ in find_inputs(paths, accepted)
        for sample in samples_in(file, person)
    ]


def plan_outputs(
    paths: Sequence[Path], output: Path, accepted: Collection[Kind], *, to: str | None, person: int | None
) -> list[Item]:
    """The takes, each with its output.

    One input file goes to `output` itself, unless that is a folder or has no suffix. Otherwise `output` is a folder
    that mirrors the inputs, in the format `to` or else their own. The samples of one file are numbered.
    """
    is_folder = os.path.isdir(output)
    is_file = not is_folder and (os.path.exists(output) or output.suffix.lower() in (*kinds.suffixes(*Kind), *WRITABLE))
    named = set(paths)
    items = []
    for file, name in find_inputs(paths, accepted, without=output):
        if named == {file} and output.suffix and not is_folder:
            target = output
        elif is_file:
            raise InputError(f"{output}: several inputs need a folder as their output, not a file")
        else:
            target = output / name.with_suffix(f".{to}" if to else own_suffix(name))
        for sample in samples_in(file, person):
            numbered = target if sample is None else target.with_stem(f"{target.stem}_{sample:03}")
            items.append(Item((str(file),), str(numbered), sample, file in named))
    return _distinct(items, accepted)


def own_suffix(file: File) -> str:
    """The suffix of what is made of a file, or played on a character, when no format is chosen."""
    suffix = Path(file).suffix
    return suffix if suffix.lower() in WRITABLE else ".bvh" if suffix.lower() in (".amc", ".fbx") else ".npz"


def folder_format(to: str | None, character: File | None) -> str | None:
    """The format that was chosen, or else that of the character, if there is one."""
    return to or (own_suffix(character)[1:].lower() if character else None)


def find_views(inputs: Sequence[Path], calibration: Path | None) -> list[Path]:
    """The views in the order given, except that a shell lists cam10 before cam2."""
    views = [file for file, _ in find_inputs(inputs, VIEWS)]
    # Tables that were found beside videos or a detector's files are what another program made of those.
    views = [view for view in views if view in inputs or view.suffix.lower() not in TABLES] or views
    if len({is_film(view) for view in views}) > 1:
        raise InputError(
            f"{calibration or views[0]}: the take's views mix videos and keypoints; name only those of one kind"
        )
    counted = sorted(views, key=lambda view: natural(str(view)))
    # By bytes, or without punctuation as most locales have it.
    spelt = [sorted(views, key=key) for key in (str, lambda view: "".join(filter(str.isalnum, str(view))))]
    if all(order == counted for order in spelt) or views not in (counted, *spelt):
        return views
    numbers = [last_number(name) for name in read_cameras(calibration)] if calibration else []
    by_number = {last_number(view.stem): view for view in views}
    if len(numbers) == len(by_number) == len(views) and set(numbers) == set(by_number):
        return [by_number[number] for number in numbers]
    return counted


def for_each_view(path: Path | None, views: int) -> list[Path]:
    """The files that an option names: for several cameras, they are numbered from 1."""
    if path is None:
        return []
    return [path] if views == 1 else [path.with_stem(f"{path.stem}_{view + 1}") for view in range(views)]


def samples_in(file: Path, person: int | None) -> Sequence[int | None]:
    """The numbers of the samples in a `.npy` of generated motion, if it has several and none was chosen."""
    header = containers.array_header(file) if person is None and file.suffix.lower() == ".npy" else None
    if header and (header[1].hasobject or (len(header[0]) > 2 and generated.are_features(header[0]))):
        with contextlib.suppress(InputError):  # It is reported when its turn comes.
            if kinds.kind_of(file) is Kind.GENERATED and (count := len(generated.read_generated(file))) > 1:
                return range(count)
    return [None]


def sources(items: Iterable[Item]) -> Iterator[Path]:
    return (Path(name) for item in items for name in item.inputs)


def targets(items: Iterable[Item]) -> Iterator[Path]:
    return (item.target for item in items if item.output)


def signature(path: File) -> list[tuple[int, int]]:
    """The size and time of a file, or of each in a folder. An AMC file's skeletons count too. Empty if it is absent."""
    path = Path(path)
    try:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        if path.suffix.lower() == ".amc":
            files += sorted(path.parent.glob("*.[aA][sS][fF]"))
        return [(stat.st_size, stat.st_mtime_ns) for stat in map(os.stat, files)]
    except OSError:
        return []


def _is_side_table(file: Path, takes: Collection[str]) -> bool:
    """Whether a file that was found is a table of other things than points, or an export of one of the takes."""
    return file.suffix.lower() in TABLES and (file.stem in takes or not may_hold_points(file))


def _results_in(folder: Path, root: Path) -> set[Path]:
    """The files that a run into `folder` made of inputs that are still elsewhere under `root`."""

    def is_under_root(source: Path) -> bool:
        return source.exists() and source.is_relative_to(root.resolve()) and not source.is_relative_to(folder.resolve())

    made = ((output, Path(os.path.normpath(folder.resolve() / source))) for source, _, output in read_log(folder))
    return {folder / output for output, source in made if output and is_under_root(source)}


def _distinct(items: list[Item], accepted: Collection[Kind]) -> list[Item]:
    """Refuse two takes with one output. A file that will be skipped gives up its claim."""

    def is_written(item: Item) -> bool:
        try:
            return kinds.kind_of(item.source) in accepted
        except InputError as error:
            return not isinstance(error, UnusableError)

    writers: dict[str | None, Item] = {}
    for item in items:
        if (other := writers.setdefault(item.output, item)) is not item and is_written(item):
            if is_written(other):
                raise InputError(
                    f"{other.name} and {item.name} would both be written to {item.output}; give each alone"
                )
            writers[item.output] = item
    return [item if writers[item.output] is item else item._replace(output=None) for item in items]
