"""From folders of takes to a training corpus."""

import collections
import dataclasses
import fnmatch
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.detect.kinds import ROTATIONS
from nrmf_jax.errors import InputError, UnusableError
from nrmf_jax.files import checks
from nrmf_jax.files.options import File, Files, ReadOptions, as_paths
from nrmf_jax.files.paths import find_inputs
from nrmf_jax.io.amass import NoMotionError
from nrmf_jax.tasks.takes import read_take
from nrmf_jax.training.corpus import build_corpus, save_corpus
from nrmf_jax.training.prepare import SHORTEST, Prepared, amass_split, prepare_take


def prepare_corpus(
    inputs: Files,
    output: File,
    *,
    skeleton: Literal["human", "own"] = "human",
    fps_of: Mapping[str, float] | None = None,
    split: Literal["train", "val", "test"] | None = None,
    body: BodyModel | None = None,
    corpus_fps: float = 30.0,
    log: Callable[[str], None] = lambda line: None,
    on_error: Callable[[InputError], None] | None = None,
    **options: Any,
) -> None:
    """Turn takes into a corpus for `train_prior`, as `nrmf prepare` does. Glitches are repaired or cut out.

    Args:
      inputs: Files of rotations, or folders of them.
      output: A new folder.
      skeleton: Retarget to the 22 human joints, or keep the rig's own, which all takes must then share.
      fps_of: The true frame rate of takes whose path contains a pattern, such as {"salsa": 60}.
      split: Take this part of an AMASS tree, and the middle 80% of each take, as the papers do.
      body: The SMPL model that gives AMASS's subjects their own proportions.
      corpus_fps: The corpus's frame rate.
      log: Called with a line on each take that is repaired or skipped, and with a summary.
      on_error: Called with the error of each bad file, which is then skipped. By default it is raised.
      options: The fields of `ReadOptions`.
    """
    named = as_paths(inputs)
    output = Path(output)
    known = ReadOptions(**options)
    checks.check_folder(output)
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"{output}: already exists; remove it or choose another output")
    if not 1 <= corpus_fps <= 1000:
        raise InputError(f"`corpus_fps` is {corpus_fps:g}; give a rate from 1 to 1000")
    files = dict(find_inputs(named, ROTATIONS))
    checks.check_reading(known, files, own=skeleton == "own")
    if len(set(files.values())) < len(files):
        files = {file: file for file in files}
    rates = _rates(fps_of or {}, list(files))
    if split and not (files := {file: name for file, name in files.items() if amass_split(file) == split}):
        raise InputError(f"no input is in AMASS's {split} split; give the folder that holds AMASS's datasets")

    takes: dict[str, Prepared] = {}
    rigs: collections.Counter[str] = collections.Counter()
    tree = None if skeleton == "own" else human.SKELETON
    for file, name in files.items():
        stated = dataclasses.replace(known, fps=rates.get(file, known.fps))
        try:
            take = read_take(file, **vars(stated), skeleton=tree or "own", body=body)
        except InputError as error:
            if isinstance(error, NoMotionError):
                log(f"{name}: skipped: holds no motion")
            elif isinstance(error, UnusableError) and file not in named:
                log(f"{name}: skipped: holds no rotations")
            elif on_error:
                on_error(error)
            else:
                raise
            continue
        prepared = prepare_take(take.motion, fps=corpus_fps, middle=0.8 if split else 1.0)
        if not prepared.pieces:
            log(f"{name}: skipped: no stretch of over {SHORTEST} s without glitches")
            continue
        tree = tree or take.motion.skeleton
        takes[name.as_posix()] = prepared
        kind, _, *notes = take.description.split("; ")
        rigs["; ".join([kind, *notes])] += 1
        if faults := _faults(prepared):
            log(f"{name}: {faults}")
    if not takes:
        raise InputError("none of the inputs could be used; for a rig that is not human, pass `skeleton='own'`")

    corpus = build_corpus(
        {
            name if len(take.pieces) == 1 else f"{name}#{number}": piece
            for name, take in takes.items()
            for number, piece in enumerate(take.pieces, 1)
        },
        recorded_fps=[take.recorded_fps for take in takes.values() for _ in take.pieces],
    )
    save_corpus(corpus, output)
    cuts = [stop - start for take in takes.values() for start, stop in take.cuts]
    for description, count in rigs.most_common():
        log(f"{count} x {description}")
    log(
        f"{output}: {corpus.lengths.sum() / corpus.fps / 60:.1f} minutes at {corpus.fps:g} fps from {len(takes)} "
        f"files, {len(files) - len(takes)} skipped; {sum(take.repairs.total() for take in takes.values())} glitches "
        f"repaired, {len(cuts)} cut out ({sum(cuts):.1f} s), "
        f"{sum(take.added_pose for take in takes.values())} added first poses dropped"
    )


def _rates(fps_of: Mapping[str, float], files: list[Path]) -> dict[Path, float]:
    rates: dict[Path, float] = {}
    for pattern, fps in fps_of.items():
        matches = [file for file in files if fnmatch.fnmatchcase(file.as_posix(), f"*{pattern}*")]
        if not matches:
            raise InputError(f"`fps_of`: no input has {pattern!r} in its path; correct the pattern")
        rates |= dict.fromkeys(matches, fps)
    return rates


def _faults(take: Prepared) -> str:
    repairs = ", ".join(f"{joint} x{count}" for joint, count in take.repairs.most_common())
    cuts = ", ".join(f"{start:.2f}-{stop:.2f} s" for start, stop in take.cuts)
    return "; ".join(f"{verb} {what}" for verb, what in (("repaired", repairs), ("cut", cuts)) if what)
