"""What an archive does with one take. Each function loads its models once, and returns the work."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.motion import Motion
from nrmf_jax.detect.kinds import Kind, kind_of
from nrmf_jax.errors import InputError, naming
from nrmf_jax.files.fitting import fit_item
from nrmf_jax.files.options import File, FitOptions, Progress, ReadOptions
from nrmf_jax.files.outcome import NOT_CONVERGED, OK, Outcome, Work
from nrmf_jax.files.paths import Item
from nrmf_jax.fitting.floor import given_height
from nrmf_jax.fitting.result import Fit
from nrmf_jax.io import body_file
from nrmf_jax.io.joints_file import read_array
from nrmf_jax.io.prior_file import load_prior
from nrmf_jax.prior.model import Prior
from nrmf_jax.rigs.rig import joint_positions
from nrmf_jax.tasks.scoring import score_motion

_LISTED = 3  # stretches of one kind of change


def fitting(
    prior: File | None, body: File | None, options: FitOptions, scored: bool, progress: Progress | None
) -> Work:
    model = load_prior(prior)
    mesh = body_file.load_body(body) if body else None

    def work(item: Item) -> Outcome:
        fitted = fit_item(item, model, mesh, options, progress)
        figures: dict[str, Any] = score_motion(model, fitted.fit.motion).summary() if scored else {}
        figures |= {"residual": fitted.residual, "residual_unit": fitted.residual_unit}
        figures["doubtful"] = float(np.mean(fitted.fit.doubtful))
        spread = 1000 * np.asarray(fitted.fit.spread)
        figures |= {"spread": float(spread.mean()), "spread_95": float(np.percentile(spread, 95))}
        worst = max([fitted.fit, *fitted.others.values()], key=lambda fit: int(fit.status))
        return Outcome(item.name, item.output, _status(worst), fitted.description, figures, beside=fitted.beside)

    return work


def cleaning(
    prior: File | None, body: File | None, character: File | None, options: ReadOptions, strength: float, scored: bool
) -> Work:
    from nrmf_jax.files.sources.rotations import read_rotations
    from nrmf_jax.tasks.cleaning import check_strength, clean_motion
    from nrmf_jax.tasks.takes import write_take

    check_strength(strength)
    model = load_prior(prior)
    mesh = body_file.load_body(body) if body else None

    def work(item: Item) -> Outcome:
        take = read_rotations(item.source, item.select(options), skeleton=model.skeleton, body=mesh, prior=model)
        with naming(item.name):
            cleaned = clean_motion(model, take.steadied() if strength else take.motion, strength=strength)
        notes = write_take(item.target, cleaned.motion, like=take, character=character, body=mesh)
        moved = 1000 * np.linalg.norm(joint_positions(cleaned.motion) - joint_positions(take.motion), axis=-1)
        figures: dict[str, Any] = score_motion(model, cleaned.motion).summary() if scored else {}
        if np.isfinite(moved).any():
            figures |= {"residual": float(np.nanmean(moved)), "residual_unit": "mm"}
        line = "; ".join([take.description, *notes]) + (
            "" if cleaned.converged else "; DID NOT CONVERGE: this is the best state found"
        )
        return Outcome(item.name, item.output, _status(cleaned), line, figures, _changes(cleaned, moved))

    return work


def converting(body: File | None, character: File | None, options: ReadOptions, own: bool, up: str | None) -> Work:
    from nrmf_jax.files.sources.rotations import read_rotations
    from nrmf_jax.tasks.takes import has_fingers, write_take

    mesh = body_file.load_body(body) if body else None

    def work(item: Item) -> Outcome:
        take = read_rotations(item.source, item.select(options), skeleton="own" if own else None, body=mesh)
        like = None if item.target.suffix.lower() == ".bvh" and not (own or character) else take
        notes = write_take(item.target, take.motion, like=like, character=character, body=mesh, up=up)
        if like is None and has_fingers(take):
            notes += ("the fingers were left out, since the human `skeleton` has none",)
        figures = {"frames": take.motion.frames, "fps": float(take.motion.fps)}
        return Outcome(item.name, item.output, OK, "; ".join([take.description, *notes]), figures)

    return work


def scoring(prior: File | None, options: ReadOptions, floor: float | None) -> Work:
    from nrmf_jax.files.sources.rotations import read_rotations

    given_height(floor)
    model = load_prior(prior)

    def work(item: Item) -> Outcome:
        if (kind := kind_of(item.source, joints=len(model.skeleton.names))) is Kind.QUATERNIONS:
            motion = _without_path(item.source, model, 30.0 if options.fps is None else options.fps)
            description = f"{kind.value}; {motion.frames} frames at {motion.fps:g} fps"
        else:
            take = read_rotations(item.source, item.select(options), skeleton=model.skeleton, prior=model)
            motion, description = take.motion, take.description
        scores = score_motion(model, motion, floor=floor)
        if not any(np.isfinite(distance).any() for distance in scores.distance.values()):
            raise InputError(f"{item.source}: every frame has missing rotations; fill them with `nrmf clean` first")
        return Outcome(item.name, None, OK, description, scores.summary(), scores)

    return work


def _without_path(path: Path, prior: Prior, fps: float) -> Motion:
    if not 0 < fps < np.inf:
        raise InputError(f"{path}: a frame rate of {fps:g} is impossible; give the real one with `fps`")
    pose = read_array(path)[:, 1 - len(prior.skeleton.names) :]
    return Motion(prior.skeleton, np.insert(pose, 0, quat.IDENTITY, 1), np.full((len(pose), 3), np.nan), fps)


def _status(result: Fit) -> str:
    return OK if result.converged else NOT_CONVERGED


def _changes(cleaned: Fit, moved: Float[np.ndarray, "frames joints"]) -> dict[str, str]:
    assert cleaned.noise is not None and cleaned.skate is not None
    names = cleaned.motion.skeleton.names
    lines = {"jitter": f"{np.degrees(cleaned.noise):.2f} degrees in a typical joint"}
    for label, flags in (("missing", cleaned.missing), ("pops", cleaned.pops), ("impossible", cleaned.impossible)):
        if flags is not None and flags.any():
            lines[label] = _where(flags, names)
    if np.isfinite(cleaned.skate).all():
        lines["foot skate"] = "{:.1f} -> {:.1f} cm/s".format(*100 * np.array(cleaned.skate))
    if np.isfinite(moved).any():
        frame, joint = np.unravel_index(np.nanargmax(moved), moved.shape)
        most = f"{moved[frame, joint]:.0f} mm at most ({names[joint]}, frame {frame})"
        lines["moved"] = f"{np.nanmean(moved):.1f} mm on average, {most}"
    return lines


def _where(flags: Bool[np.ndarray, "frames joints"], names: tuple[str, ...]) -> str:
    """How many joint-frames are flagged, and the longest stretches. Joints that share a stretch are named together."""
    stretches: dict[tuple[int, int], list[str]] = {}
    for name, column in zip(names, flags.T, strict=True):
        for start, stop in np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2):
            stretches.setdefault((start, stop - 1), []).append(name)
    longest = sorted(stretches, key=lambda span: (span[0] - span[1] - 1) * len(stretches[span]))
    places = []
    for first, last in sorted(longest[:_LISTED]):
        joints = stretches[first, last]
        who = joints[0] if len(joints) == 1 else f"{len(joints)} joints"
        places.append(f"{who} in frame {first}" if first == last else f"{who} in frames {first}-{last}")
    more = f" and {len(longest) - _LISTED} more" if len(longest) > _LISTED else ""
    return f"{flags.sum()} replaced: {', '.join(places)}{more}"
