"""A fit below the boundary: from a padded clip to its padded solution, in `jax.numpy` alone.

    observations -> each one's guess -> the prior's completion of them -> the solver, window by window

Evidence that is ambiguous at first, such as clouds, goes round again from the motion that was found.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax.arrays import AnyArray, broadcast
from nrmf_jax.body import human
from nrmf_jax.fitting import start
from nrmf_jax.fitting.diagnosis import diagnose, measure_errors
from nrmf_jax.fitting.floor import estimate_floor
from nrmf_jax.fitting.observation import Observation, Posed, Round
from nrmf_jax.fitting.solve.problem import Anchor, Path, Problem, Shared, Unknowns, pose
from nrmf_jax.fitting.solve.solver import Stages, solve
from nrmf_jax.fitting.solve.steps import Solution
from nrmf_jax.fitting.sources.body_shape import BodyShape
from nrmf_jax.fitting.spread import expected_error
from nrmf_jax.fitting.weights import Solver, for_separate_frames
from nrmf_jax.fitting.windows import SIZES, Windows, cut
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import cond, indexable, program, scan, stack
from nrmf_jax.sharding import varying_like

CALIBRATION_FRAMES = SIZES[0]
_NEARLY_ALL = 0.99  # of the joints in all frames


@dataclasses.dataclass(frozen=True)
class Options:
    """What is static in a fit.

    Attributes:
      estimates_floor: Whether the floor is to be found.
      fixed_bones: Whether the prior's skeleton is to be kept.
      long: Whether the clip has over `CALIBRATION_FRAMES`.
      diagnoses: Whether to check that the fit explains its input.
    """

    solver: Solver
    estimates_floor: bool
    fixed_bones: bool
    long: bool
    diagnoses: bool


class PaddedClip(NamedTuple):
    """A padded clip at the rate of the fit.

    Attributes:
      observations: The user's, and last a `BodyShape` if the bones are a model's.
      present: False for padding, and for frames that were inserted into a slow clip.
      floor: NaN if there is none, or it has yet to be estimated.
      unknowns: First values of the observations' own.
      anchor: If the caller has a motion to start from.
      earlier: If the fit goes on from an earlier one, its motion and bones.
    """

    observations: tuple[Observation, ...]
    windows: Windows
    valid: Bool[AnyArray, " frames"]
    present: Bool[AnyArray, " frames"]
    fps: Float[AnyArray, ""]
    floor: Float[AnyArray, ""]
    stages: Stages
    unknowns: tuple[Any, ...]
    anchor: Anchor | None
    earlier: tuple[Path, Float[AnyArray, "joints-1 3"]] | None


class RoundResult(NamedTuple):
    """What a round found. From `steps` on, its arrays have one value for each window, as in `Solution`."""

    unknowns: Unknowns
    floor: Float[AnyArray, ""]
    observed: Float[AnyArray, "frames joints"]
    spread: Float[AnyArray, "frames joints"]
    far_off: Float[AnyArray, " frames"]
    steps: Int[AnyArray, " windows"]
    cost: Float[AnyArray, " windows"]
    mean_residual: Float[AnyArray, " windows"]
    converged: Bool[AnyArray, " windows"]
    faults: Int[AnyArray, " windows"]


class Setup(NamedTuple):
    """A round that is ready to solve. Its observations have a leading axis of windows."""

    observations: tuple[Observation, ...]
    guess: start.Merged
    anchor: Anchor
    floor: Float[AnyArray, ""]
    shared: Shared


def solve_clip(prior: Prior, clip: PaddedClip, options: Options) -> RoundResult:
    """Go through the rounds."""
    clip = varying_like(clip, prior)
    first = int(clip.earlier is not None and clip.anchor is None)
    outcome = _run_round(prior, clip, options, np.int32(first))
    if clip.anchor is not None or options.solver.rounds <= first + 1:
        return outcome

    def run(before: RoundResult, number: AnyArray) -> tuple[RoundResult, None]:
        path, (offsets, unknowns) = before.unknowns
        floor = before.floor if options.estimates_floor else clip.floor
        again = clip._replace(earlier=(path, offsets), unknowns=unknowns, floor=floor)
        wanted = _may_gain(clip, before) if options.solver.calibrate else True
        return cond(wanted, lambda _: _run_round(prior, again, options, number), before), None

    return scan(run, outcome, np.arange(first + 1, options.solver.rounds, dtype=np.int32))[0]


def set_up(prior: Prior, clip: PaddedClip, options: Options, number: AnyArray) -> Setup:
    """Ask the observations for their guesses, and the prior for a motion to start from."""
    observations, guess = begin_round(prior, clip, number)
    anchor = clip.anchor
    if anchor is None:
        anchor = start.complete(prior, clip.windows, guess.joints, guess.precision, clip.floor, guess.orientations)
    anchor, offsets, floor = _settle(
        anchor,
        guess,
        clip.valid,
        clip.fps,
        parents=prior.skeleton.parents,
        given=clip.anchor is not None,
        finds_floor=options.estimates_floor and human.is_human(prior.skeleton),
        completed=prior.initialiser is not None,
        measured=all(each.world_points for each in clip.observations),
    )
    offsets = indexable(prior.skeleton.offsets)[1:] if options.fixed_bones else offsets
    return Setup(observations, guess, anchor, clip.floor if floor is None else floor, Shared(offsets, clip.unknowns))


def begin_round(prior: Prior, clip: PaddedClip, number: AnyArray) -> tuple[tuple[Observation, ...], start.Merged]:
    """The observations of each window, ready for the solver; and their guess at the whole clip."""
    observations, guesses = clip.windows.each(_beginning(prior, clip, number), *_per_frame(clip))
    return observations, clip.windows.join(guesses)


def fields_only(prior: Prior) -> Prior:
    """What the solver reads. Priors that differ in nothing else share its compiled programs."""
    config = dataclasses.replace(prior.config, initialiser_width=0, denoiser_width=0, dynamics_width=0)
    return dataclasses.replace(prior, config=config, initialiser=None, dynamics=None)


def window_problem(clip: PaddedClip, setup: Setup, index: AnyArray) -> Problem:
    """One window of a round."""
    observations, frames, valid = _row((setup.observations, clip.windows.frames, clip.windows.valid), index)
    anchor, present = _in_window(clip, (setup.anchor, clip.present), frames)
    return Problem(observations, anchor, valid, present, clip.fps, setup.floor, np.False_)


def _run_round(prior: Prior, clip: PaddedClip, options: Options, number: AnyArray) -> RoundResult:
    setup = set_up(prior, clip, options, number)
    prior = fields_only(prior)
    if options.solver.calibrate and options.long:
        shared, solutions = _calibrate_and_follow(prior, clip, options, setup, number)
    else:
        shared, solutions = _lead_and_follow(prior, clip, options, setup)
    unknowns = clip.windows.join(solutions.unknowns[0]), shared

    def check(_: None, index: AnyArray) -> tuple[None, tuple[AnyArray, AnyArray]]:
        problem = window_problem(clip, setup, index)
        guess, path = _in_window(clip, (setup.guess[:2], unknowns[0]), _row(clip.windows.frames, index))
        masks = problem.valid, problem.present
        errors = measure_errors(prior.skeleton, problem.observations, (path, shared), clip.fps, *masks)
        fault = diagnose(prior, problem, guess, (path, shared), errors.unexplained) if options.diagnoses else 0 * index
        return None, (errors.far_off, fault)

    far_off, faults = scan(check, None, np.arange(len(clip.windows.frames), dtype=np.int32))[1]
    _, cost, mean_residual, steps, converged = solutions
    return RoundResult(
        unknowns,
        setup.floor,
        setup.guess.observed,
        setup.anchor.error,
        clip.windows.join(far_off),
        steps,
        cost,
        mean_residual,
        converged,
        faults,
    )


def _lead_and_follow(prior: Prior, clip: PaddedClip, options: Options, setup: Setup) -> tuple[Shared, Solution]:
    """Find the shared unknowns in the window where most is known, and hold them in the others."""
    count = len(clip.windows.frames)
    lead = (indexable(setup.guess.precision) > 0)[clip.windows.frames].sum((1, 2)).argmax() if count > 1 else 0
    solution = solve(prior, window_problem(clip, setup, lead), setup.shared, clip.stages, options.solver)
    shared = _exact_bones(clip, options, setup, solution.unknowns[1])
    # A model's bones were only nearly kept while its betas were sought, so then the lead is solved again.
    if _body_shape(clip):
        return shared, follow(prior, clip, options, setup, shared)
    return shared, stack([solution]) if count == 1 else follow(prior, clip, options, setup, shared, (lead, solution))


def _calibrate_and_follow(
    prior: Prior, clip: PaddedClip, options: Options, setup: Setup, number: AnyArray
) -> tuple[Shared, Solution]:
    """Find the shared unknowns on frames from all over the clip, and take them as constants in every window."""
    frames = indexable(_calibration_frames(setup.guess.observed))
    valid = np.ones(CALIBRATION_FRAMES, bool)
    observations = _beginning(prior, clip, number)(valid, *cut(_per_frame(clip), frames))[0]
    problem = Problem(observations, cut(setup.anchor, frames), valid, valid, clip.fps, setup.floor, np.False_)
    weights = for_separate_frames(clip.stages.weights)
    weights = jax.tree.map(lambda weight: weight + np.zeros(len(clip.stages.needed), np.float32), weights)
    solution = solve(prior, problem, setup.shared, clip.stages._replace(weights=weights), options.solver)
    shared = _exact_bones(clip, options, setup, solution.unknowns[1])
    constant = jax.tree.map(lambda leaf: broadcast(leaf, (len(clip.windows.frames), *leaf.shape)), shared.unknowns)
    setup = setup._replace(observations=tuple(map(_Calibrated, setup.observations, constant)))
    return shared, follow(prior, clip, options, setup, Shared(shared.offsets, ((),) * len(constant)))


def follow(
    prior: Prior,
    clip: PaddedClip,
    options: Options,
    setup: Setup,
    shared: Shared,
    lead: tuple[Any, Solution] | None = None,
) -> Solution:
    """Solve every window with the shared unknowns held, except that of the `lead`, which has its solution."""

    def solve_window(_: None, index: AnyArray) -> tuple[None, Solution]:
        def run(_: Any) -> Solution:
            problem = window_problem(clip, setup, index)._replace(held=np.True_)
            return solve(prior, problem, shared, clip.stages, options.solver)

        return None, run(None) if lead is None else cond(index != lead[0], run, lead[1])

    return scan(solve_window, None, np.arange(len(clip.windows.frames), dtype=np.int32))[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Calibrated(Observation):
    """An observation whose unknowns have become constants, which spares the solver their columns."""

    observation: Observation
    constants: Any

    frame_reach = property(lambda self: self.observation.frame_reach)  # type: ignore[assignment]

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames points n"]:
        return self.observation.residuals(body, self.constants)

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return self.observation.loss(squares)

    def joint_precision(self) -> Float[Array, "#frames #joints"] | None:
        return self.observation.joint_precision()


def _body_shape(clip: PaddedClip) -> BodyShape | None:
    return next((each for each in clip.observations if isinstance(each, BodyShape)), None)


def _exact_bones(clip: PaddedClip, options: Options, setup: Setup, shared: Shared) -> Shared:
    """With exactly the bones of the skeleton that was given, or of the model at its betas."""
    if shape := _body_shape(clip):
        return shared._replace(offsets=indexable(shape.offsets(shared.unknowns[-1]))[1:])
    return shared._replace(offsets=setup.shared.offsets) if options.fixed_bones else shared


def _may_gain(clip: PaddedClip, before: RoundResult) -> Bool[AnyArray, ""]:
    """Whether joints were hidden, or a poor first motion still holds the fit back."""
    observed, present, residuals = indexable((before.observed, clip.present, before.mean_residual))
    return (observed.mean(1).sum() < _NEARLY_ALL * present.sum()) | (residuals.mean() > 1)


def _row(tree: Any, index: AnyArray) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], indexable(tree))


def _in_window(clip: PaddedClip, tree: Any, frames: AnyArray) -> Any:
    return tree if len(clip.windows.frames) == 1 else cut(tree, frames)


def _per_frame(clip: PaddedClip) -> tuple:
    return clip.observations, clip.present, clip.earlier and clip.earlier[0]


def _beginning(prior: Prior, clip: PaddedClip, number: AnyArray) -> Any:
    """What begins a round on some frames of `_per_frame(clip)`."""

    def begin(valid: AnyArray, observations: tuple, present: AnyArray, path: Path | None) -> tuple[tuple, start.Merged]:
        now = Round(number, valid, present, None, clip.unknowns)
        return _begin(fields_only(prior), observations, now, clip.earlier and (path, clip.earlier[1], clip.fps))

    return begin


@program
def _begin(prior: Prior, observations: tuple, now: Round, earlier: tuple | None) -> tuple[tuple, start.Merged]:
    now = now._replace(body=None if earlier is None else pose(prior.skeleton, *earlier))
    pairs = zip(observations, now.unknowns, strict=True)
    begun = [observation.begin_round(prior, now._replace(unknowns=own)) for observation, own in pairs]
    merged = start.merge([guess for _, guess in begun], now.present, len(prior.skeleton.names))
    return varying_like((tuple(observation for observation, _ in begun), merged), now)


@program
def _settle(
    anchor: Anchor,
    guess: start.Merged,
    valid: Array,
    fps: Array,
    *,
    parents: tuple[int, ...],
    given: bool,
    finds_floor: bool,
    completed: bool,
    measured: bool,
) -> tuple[Anchor, Float[Array, "joints-1 3"], Float[Array, ""] | None]:
    """The anchor with the fit's expected error, its mean bones, and if asked the floor under it.

    Unless the caller has `given` it, it also takes what the observations know better.
    """
    joints, seen = anchor.joints, None
    anchor = anchor._replace(error=expected_error(parents, anchor, guess))
    if not given:
        anchor = start.overrule(anchor, guess)
        seen = guess.precision > 0
        if not completed:
            joints = jnp.where(seen[..., None], guess.joints, jnp.nan)
    floor = estimate_floor(joints, anchor.contacts, valid, fps, seen if measured else None) if finds_floor else None
    return anchor, jnp.mean(anchor.offsets[:, 1:], 0, where=valid[:, None, None]), floor


@program
def _calibration_frames(observed: Float[Array, "frames joints"]) -> Int[Array, " sample"]:
    """Evenly spaced frames, of those in which at least half as many joints are seen as in the best."""
    counts = observed.sum(1)
    rank = jnp.cumsum((counts >= counts.max() / 2) & (counts > 0))
    return jnp.searchsorted(rank, 1 + jnp.round(jnp.linspace(0, 1, CALIBRATION_FRAMES) * (rank[-1] - 1)))
