"""Generating motion into files: between keyframes, or from nothing."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nrmf_jax.body import human
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError, naming
from nrmf_jax.files import checks
from nrmf_jax.files.options import WRITABLE, File, Files, ReadOptions, as_paths, check_samples
from nrmf_jax.files.paths import folder_format
from nrmf_jax.files.samples import draws, sample_paths, unstack
from nrmf_jax.files.sources.rotations import read_rotations
from nrmf_jax.fitting.floor import Floor
from nrmf_jax.io import body_file
from nrmf_jax.io.amass import write_result
from nrmf_jax.prior.model import Prior
from nrmf_jax.rigs import editing
from nrmf_jax.tasks import inbetween, sampling
from nrmf_jax.tasks.takes import Take, joined, write_take

_MAX_SECONDS = 600
_LIMBS = {"leg": "hip", "arm": "collar"}


def sample_files(
    prior: Prior,
    output: File,
    *,
    count: int = 1,
    seconds: float = 2.0,
    seed: int = 0,
    temperature: float | None = None,
    start: File | None = None,
    to: str | None = None,
    body: BodyModel | None = None,
    character: File | None = None,
    log: Callable[[str], None] = lambda line: None,
    **options: Any,
) -> list[Path]:
    """Write `sample_motion`'s samples into a folder, and return their files.

    The arguments are the flags of `nrmf sample`. `log` is given each line that it prints, and `options` are the fields
    of `ReadOptions`, for `start`.
    """
    if count < 1 or not 0 < seconds <= _MAX_SECONDS or not 0 <= seed < 2**32:
        raise InputError(
            f"give a `count` from 1, `seconds` above 0 and up to {_MAX_SECONDS}, and a `seed` from 0 to 2^32"
        )
    output = Path(output)
    if output.is_file() or (output.suffix.lower() in WRITABLE and not output.is_dir()):
        raise InputError(f"{output}: samples go into a folder, not a file; name a folder and choose a format with `to`")
    known = ReadOptions(**options)
    if not start and (given := list(known.given())):
        raise InputError(
            f"`{given[0]}` says how to read a `start` take; give one or drop it. Samples have the prior's rate and Y up"
        )
    to = folder_format(to, character) or "npz"
    targets = [output / f"sample_{index:03}.{to}" for index in range(count)]
    before = None
    for take in _read(prior, as_paths(start or []), targets, body, character, known, None, log):
        before = dataclasses.replace(take.motion, skeleton=prior.skeleton.with_offsets(take.motion.skeleton.offsets))
    if prior.dynamics is None:
        log("This prior has no dynamics, so samples only wander among plausible poses; see `nrmf train --help`.")
    temperature = sampling.TEMPERATURE if temperature is None else temperature
    for index, target in enumerate(targets):
        key = jax.random.fold_in(jax.random.key(seed), index)
        sample = jax.device_get(
            sampling.sample_motion(prior, key, seconds=seconds, start=before, temperature=temperature)
        )
        if to == "npz":
            extras = {"contacts": sample.contacts} if sample.contacts.size else None
            write_result(target, sample.motion, body=body, extras=extras)
        else:
            write_take(target, sample.motion, character=character, body=body)
        log(f"wrote {target}")
    return targets


def inbetween_files(
    prior: Prior,
    inputs: Files,
    output: File,
    *,
    keep: Sequence[str] = (),
    every: int | None = None,
    gap: Sequence[str] = (),
    mask: Sequence[str] = (),
    seconds: float | None = None,
    align: bool = False,
    floor: Floor = "estimate",
    body: BodyModel | File | None = None,
    character: File | None = None,
    overwrite: bool = False,
    samples: int | None = None,
    seed: int | None = None,
    log: Callable[[str], None] = lambda line: None,
    **options: Any,
) -> Motion:
    """Fill in one take with `inbetween`, or join two by a transition; write the result and return it.

    The arguments are the flags of `nrmf inbetween`, such as `keep=["0", "20-25", "last"]`. `log` is given each line
    that it prints, and `options` are the fields of `ReadOptions`.
    """
    files = as_paths(inputs)
    if len(files) not in (1, 2):
        raise InputError(f"{len(files)} inputs; give one take, or two to join")
    if len(files) == 2 and seconds is None:
        raise InputError("two takes are joined by a transition; give its length with `seconds`")
    if seconds is not None and (not 0 < seconds <= _MAX_SECONDS or keep or gap or mask or every is not None):
        raise InputError(f"give `seconds` above 0 and up to {_MAX_SECONDS}, without `keep`, `every`, `gap` or `mask`")
    if align and len(files) == 1:
        raise InputError("`align` moves a second take; give one or drop the option")
    if every is not None and every < 1:
        raise InputError(f"`every={every}` keeps nothing; give a positive number of frames")
    check_samples(samples, seed)
    targets = [Path(output), *sample_paths(Path(output), samples)]
    checks.check_outputs([body], targets, overwrite=overwrite)
    body = body if body is None or isinstance(body, BodyModel) else body_file.load_body(body)
    takes = _read(prior, files, targets, body, character, ReadOptions(**options), overwrite, log)
    with naming(files[0]):
        motion = takes[0].motion
        if seconds is not None and len(takes) == 2:
            motion = editing.join(motion, takes[1].motion, seconds, align=align)
        elif seconds is not None:
            motion = editing.spread(motion, seconds)
        known = _known(motion, keep, every, gap, mask)
        missing = ~known | np.isnan(motion.rotations).any(-1)
        missing[:, 0] |= np.isnan(motion.translation).any(-1)
        if not missing.any():
            raise InputError("nothing is missing; say what to replace with `keep`, `every`, `gap` or `mask`")
        result = jax.device_get(inbetween.inbetween(prior, motion, known=known, floor=floor))
        drawn = (
            unstack(inbetween.inbetween(prior, motion, known=known, floor=floor, **draws(samples, seed)))
            if samples
            else []
        )
    like: Take | None = takes[0]
    if seconds is not None and Path(output).suffix.lower() == ".bvh" and not character:
        like = None  # A rig's other joints have no values for the new frames.
    elif len(takes) == 2:
        like = joined(takes[0], takes[1], motion)
    for note in write_take(output, result, like=like, character=character, body=body):
        log(note)
    log(f"wrote {output}: filled {missing.any(0).sum()} joints in {missing.any(1).sum()} of {motion.frames} frames")
    for target, sample in zip(targets[1:], drawn, strict=True):
        write_take(target, sample, like=like, character=character, body=body)
        log(f"wrote {target}")
    return result


def _read(
    prior: Prior,
    inputs: list[Path],
    outputs: list[Path],
    body: BodyModel | None,
    character: File | None,
    options: ReadOptions,
    overwrite: bool | None,
    log: Callable[[str], None],
) -> list[Take]:
    """The inputs, once the outputs and the options have been checked."""
    checks.check_outputs([*inputs, character], outputs, overwrite=overwrite)
    checks.check_formats(inputs, outputs, body=body, character=character)
    checks.check_reading(options, inputs)
    checks.check_character(character, outputs)
    takes = [read_rotations(path, options, skeleton=prior.skeleton, body=body, prior=prior) for path in inputs]
    for take in takes:
        log(f"{take.path}: {take.description}")
    return takes


def _known(
    motion: Motion, keep: Sequence[str], every: int | None, gap: Sequence[str], mask: Sequence[str]
) -> np.ndarray:
    """Which joints of which frames stay. Without a choice of frames, a mask applies to all of them."""
    kept = _frames(keep, motion.frames)
    if every:
        kept[::every] = kept[-1] = True
    replaced = _frames(gap, motion.frames) | (~kept if keep or every else bool(mask) and not gap)
    return ~np.outer(replaced, _joints(mask, motion.skeleton))


def _frames(spans: Sequence[str], count: int) -> np.ndarray:
    chosen = np.zeros(count, bool)
    for span in ",".join(spans).replace(",", " ").split():
        found = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", span.replace("last", str(count - 1)))
        if not found or not int(found[1]) <= int(found[2] or found[1]) < count:
            raise InputError(
                f"{span!r} is not among its frames; give numbers or ranges such as 3-8, from 0 to {count - 1}"
            )
        chosen[int(found[1]) : int(found[2] or found[1]) + 1] = True
    return chosen


def _joints(parts: Sequence[str], skeleton: Skeleton) -> np.ndarray:
    groups = {name: [joint] for joint, name in enumerate(skeleton.names)}
    if human.is_human(skeleton):
        for limb, top in _LIMBS.items():
            left, right = human.indices(top)
            groups |= {f"{limb}s": [left, right], f"left_{limb}": [left], f"right_{limb}": [right]}
    if unknown := [part for part in parts if part not in groups]:
        raise InputError(f"it has no part {unknown[0]!r}; choose from {', '.join(groups)}")
    tops = [joint for part in parts for joint in groups[part]] or [0]
    return np.any(ancestry(skeleton.parents)[:, tops], 1)
