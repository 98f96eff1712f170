"""`fit`: above the boundary it checks and pads its input, and trims and assembles its result."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax.arrays import AnyArray, broadcast, far_origin, in_float32, is_traced, single
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion, check_fps, check_motion, shifted
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.fitting import weights as presets
from nrmf_jax.fitting.alternatives import check_request, draw_alternatives
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.diagnosis import DOUBTFUL, measure_errors
from nrmf_jax.fitting.floor import Floor, given_height
from nrmf_jax.fitting.observation import Observation, replace
from nrmf_jax.fitting.rates import Spline, Timeline, interpolate
from nrmf_jax.fitting.result import Fit, SolverStats, Status, with_motions
from nrmf_jax.fitting.rounds import CALIBRATION_FRAMES, Options, PaddedClip, RoundResult, solve_clip
from nrmf_jax.fitting.solve.problem import Anchor, Path
from nrmf_jax.fitting.solve.solver import Stages
from nrmf_jax.fitting.sources.body_shape import BodyShape
from nrmf_jax.fitting.start import Start, anchor_motion
from nrmf_jax.fitting.weights import Solver, Weights
from nrmf_jax.fitting.windows import Windows, cut, pad, trim
from nrmf_jax.geometry import normalize
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import indexable, program, scan, stack

_UNGUIDED_FIRST, _UNGUIDED_SECOND = 2, 6  # stages without a good start; the fields look again before each


@in_float32
def fit(
    prior: Prior,
    *observations: Observation,
    fps: float = 30.0,
    floor: Floor = "estimate",
    body: BodyModel | Skeleton | None = None,
    steps: int | None = None,
    weights: Weights | Sequence[Weights] | None = None,
    solver: Solver | None = None,
    start: Motion | Start | Fit | None = None,
    samples: int = 0,
    key: PRNGKeyArray | None = None,
) -> Fit:
    """Fit a motion to any mix of observations. Works under `jit`, `vmap`, `grad` and `shard_map`.

    Args:
      prior: From `load_prior`.
      observations: `Joints`, `Markers`, `Rotations`, those of `observe_keypoints` and `observe_points`, or your own.
        All have the same frames, and one world in metres with Y up.
      fps: Their frame rate, which the result keeps. Under `jit` it is static.
      floor: The height of a level floor, "estimate", or None for stairs and climbing.
      body: A model from `load_body`, on whose own bones to fit and whose `betas` to find; or a skeleton to keep as it
        is. By default every bone is estimated.
      steps: Exactly so many Gauss-Newton steps in each of two stages, whatever the `solver` says.
      weights: Of the energy's terms; or a list, with those of each stage. By default the observations' own.
      solver: Its settings. By default the observations' own.
      start: A motion to start from in place of the prior's guess, or a `Start` that also says how near it to stay. Or
        an earlier `Fit` of such observations, from which to go on with the second round.
      samples: How many alternatives to draw for `Fit.samples`. Each agrees with the evidence, and they differ where it
        is silent. Under `jit` it is static.
      key: For those, from `jax.random.key`.

    Raises:
      InputError: A shape or option is wrong, or nothing was seen. Values are checked only outside `jit`.

    Example:
      >>> import jax, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> joints = nrmf_jax.sample_motion(prior, jax.random.key(0)).motion.joints()
      >>> result = nrmf_jax.fit(prior, nrmf_jax.Joints(joints.at[:, 20].set(float("nan"))))
      >>> result.reason, bool(result.observed[:, 20].any()), bool(result.residual < 0.002)
      ('converged', False, True)
    """
    given = {"body": body, "steps": steps, "weights": weights, "solver": solver, "start": start}
    check_request(prior, samples, key)
    padded = pad_input(prior, observations, fps=fps, floor=floor, **given)  # type: ignore[arg-type]
    return assemble_result(padded, solve_clip(padded.prior, padded.clip, padded.options), samples, key)


class PaddedInput(NamedTuple):
    """The arguments of `fit`, checked and padded.

    Attributes:
      prior: With the skeleton of the body, if one was given.
      given: The validated observations, at their own rate and in their own place.
      origin: What was taken from their positions, if they were far away.
    """

    prior: Prior
    clip: PaddedClip
    options: Options
    given: tuple[Observation, ...]
    timeline: Timeline
    origin: Float[np.ndarray, " 3"] | None


def pad_input(
    prior: Prior,
    observations: Sequence[Observation],
    *,
    fps: float,
    floor: Floor,
    body: BodyModel | Skeleton | None = None,
    steps: int | None = None,
    weights: Weights | Sequence[Weights] | None = None,
    solver: Solver | None = None,
    start: Motion | Start | Fit | None = None,
) -> PaddedInput:
    """The first third of `fit`."""
    check_fps(fps)
    shape = [BodyShape.of(body, prior.skeleton)] if isinstance(body, BodyModel) else []
    skeleton = shape[0].skeleton(prior.skeleton) if shape else prior.skeleton if body is None else body
    if not isinstance(skeleton, Skeleton) or skeleton.parents != prior.skeleton.parents:
        raise InputError("`body` is not on the prior's joints; give a model from `load_body`, or such a skeleton")
    prior = dataclasses.replace(prior, skeleton=prior.skeleton.with_offsets(single(skeleton.offsets)))
    start = Start(motion=start) if isinstance(start, Motion) else start
    if not isinstance(start, Start | Fit | None):
        raise InputError(f"`start` is a {type(start).__name__}; give a `Motion`, such as a take's `.motion`")
    if start is not None:
        check_motion(start.motion, prior.skeleton, finite=True)

    given = tuple(check_observation(observation).validated(prior) for observation in observations)
    timeline = Timeline.plan(
        _count_frames(given, None if start is None else start.motion.frames), fps, prior.config.fps
    )
    guided = isinstance(start, Start) or (prior.initialiser is not None and any(map(makes_guess, given)))
    solver, stages = _plan_stages(given, weights, solver, steps, guided, fixed_bones=isinstance(body, Skeleton))
    size = solver.pad_to if timeline.stride == 1 else 0
    working = pad(timeline.working_frames, size)

    origin = _far_origin(given, start)
    if origin is not None and start is not None:
        start = dataclasses.replace(start, motion=shifted(start.motion, -origin))
        if isinstance(start, Start) and start.joints is not None:
            start = dataclasses.replace(start, joints=np.asarray(start.joints) - origin)
    own_rate = _padded(given, timeline, size, origin)
    if timeline.stride > 1:
        resampled = _downsample(own_rate, timeline.bins)
    else:
        resampled = own_rate if timeline.stride == 1 else cut(own_rate, timeline.to_working.nearest)
    unknowns = [each.unknowns() for each in (*given, *shape)]
    height = given_height(floor) - (0 if origin is None else origin[1])
    if isinstance(start, Fit):
        unknowns[: len(given)] = start.unknowns
    anchor, earlier = (None, None) if start is None else _read_start(start, timeline, size)
    present = timeline.present[working.frames] & working.valid
    clip = PaddedClip(
        (*resampled, *shape),
        Windows.plan(timeline.working_frames, size),
        working.valid,
        present,
        timeline.working_fps,
        height,
        stages,
        tuple(unknowns),
        anchor,
        earlier,
    )
    long = timeline.working_frames > CALIBRATION_FRAMES
    options = Options(solver, isinstance(floor, str), isinstance(body, Skeleton), long, diagnoses=anchor is None)
    return PaddedInput(prior, single(clip), options, given, timeline, origin)


def assemble_result(
    padded: PaddedInput, outcome: RoundResult, samples: int = 0, key: PRNGKeyArray | None = None
) -> Fit:
    """The last third of `fit`: the result at the input's own rate and place."""
    prior, clip, options, given, timeline, origin = padded
    path, shared = outcome.unknowns
    size = options.solver.pad_to if timeline.stride == 1 else 0
    observations = clip.observations[: len(given)]
    path = _at_own_rate(path, timeline)
    if timeline.stride != 1:
        observations = _padded(given, timeline, size, origin)

    def measure(valid: AnyArray, observations: tuple, path: Path) -> list:
        return measure_errors(
            prior.skeleton, observations, (path, shared), np.float32(timeline.fps), valid, valid
        ).distances

    distances = Windows.plan(timeline.frames, size).map(measure, observations, path)
    median = bool(given) and given[0].heavy_tailed
    residuals, residual, unseen, offsets = _summarise(
        distances, pad(timeline.frames, size).valid, shared.offsets, median=median
    )
    rotations, translation = trim((path.rotations.wxyz, path.translation), timeline.frames)
    residuals, unseen = trim((residuals, unseen), timeline.frames)

    steps, cost, converged, faults = indexable((outcome.steps, outcome.cost, outcome.converged, outcome.faults))
    stats = SolverStats(steps.max(), cost.sum(), converged.all())
    fault = faults.max() * ((faults > 0).mean() >= 0.5)  # the gravest, if at least half of the windows have one
    skeleton, alternatives = prior.skeleton.with_offsets(offsets), None
    if samples and key is not None:
        drawn = draw_alternatives(prior, clip, options, outcome, key, samples)
        drawn = scan(lambda _, path: (None, trim(_at_own_rate(path, timeline), timeline.frames)), None, drawn)[1]
        alternatives = Motion(skeleton, drawn.rotations.wxyz, drawn.translation, timeline.fps)
    result = Fit(
        motion=Motion(skeleton, rotations, translation, timeline.fps),
        samples=alternatives,
        spread=cut(outcome.spread, timeline.nearest_working),
        status=fault + np.int32(Status.OUT_OF_STEPS) * ((fault == 0) & ~stats.converged),
        stats=stats,
        residuals=residuals,
        residual=residual,
        observed=cut(outcome.observed, timeline.nearest_working) > 0.5,
        doubtful=unseen | (cut(outcome.far_off, timeline.nearest_working) > DOUBTFUL),
        floor=outcome.floor,
        unknowns=shared.unknowns[: len(given)],
        betas=shared.unknowns[-1] if len(clip.observations) > len(given) else None,
    )
    result = jax.device_put(single(result))
    if origin is not None:
        result = with_motions(result, lambda motion: shifted(motion, origin))
        result = dataclasses.replace(result, floor=indexable(result.floor) + origin[1])
    for index, observation in enumerate(given):
        result = observation.add_to_result(result, index)
    return result


def plan_solver(observations: Sequence[Observation], *, guided: bool) -> Solver:
    """The default for these observations. Without a good start, a fit needs more stages."""
    solver = presets.most_thorough([each.default_solver for each in observations])
    if guided:
        return solver
    return dataclasses.replace(solver, first_stages=_UNGUIDED_FIRST, second_stages=_UNGUIDED_SECOND)


def _at_own_rate(path: Path, timeline: Timeline) -> Path:
    if timeline.stride == 1:
        return path
    rotations, translation = interpolate(timeline.to_clip, path.rotations.wxyz, path.translation)
    return Path(SO3(rotations), translation)


def check_observation(observation: Any) -> Observation:
    """Raise `InputError` unless this is an observation of a kind that can be fitted."""
    name = type(observation).__name__
    if not isinstance(observation, Observation):
        raise InputError(f"a {name} is no observation; wrap it in one, such as `Joints`")
    if jax.tree_util.all_leaves([observation]):
        raise InputError(f"{name} is no pytree; decorate it with `jax.tree_util.register_dataclass`")
    if observation.frame_reach not in (0, 1):
        raise InputError(f"{name}.frame_reach is {observation.frame_reach}; a residual may reach one frame at most")
    return observation


def _count_frames(observations: Sequence[Observation], frames: int | None) -> int:
    for observation in observations:
        for name in observation.per_frame:
            count = len(jax.tree.leaves(getattr(observation, name))[0])
            frames = count if frames is None else frames
            if count != frames:
                raise InputError(f"{type(observation).__name__}.{name} has {count} frames; give {frames}")
    if not frames:
        raise InputError("there are no frames; give at least one, in a field that an observation lists in `per_frame`")
    return frames


def makes_guess(observation: Observation) -> bool:
    """Whether its kind says anything of the body before it is fitted."""
    kind = type(observation)
    return kind.first_guess is not Observation.first_guess or kind.begin_round is not Observation.begin_round


def _plan_stages(
    observations: Sequence[Observation],
    weights: Weights | Sequence[Weights] | None,
    solver: Solver | None,
    steps: int | None,
    guided: bool,
    *,
    fixed_bones: bool,
) -> tuple[Solver, Stages]:
    """Without a good start, the motion field would hold the first stages back."""
    solver = solver or plan_solver(observations, guided=guided)
    if steps is not None:
        if steps < 0:
            raise InputError(f"`steps` is {steps}; give 0 or more")
        two: dict[str, Any] = {"first_stages": 1, "second_stages": 1, "extra_stages": 0}
        solver = dataclasses.replace(solver, max_steps=steps, cost_tolerance=0.0, **two)
    if weights is None:
        weights = (
            presets.strongest_prior([each.default_weights for each in observations]) if guided else presets.UNGUIDED
        )

    if isinstance(weights, Weights):
        first = presets.first_stage(weights if guided or steps is not None else weights.without(*presets.MOTION))
        needed = [first] * solver.first_stages + [weights] * solver.second_stages
        stages = needed + [weights] * solver.extra_stages
    elif isinstance(weights, Sequence) and weights and all(isinstance(each, Weights) for each in weights):
        stages = needed = list(weights)
    else:
        raise InputError(f"`weights` is a {type(weights).__name__}; give `Weights`, or a list with some for each stage")
    if fixed_bones:
        stages = [stage.replace(offsets=np.inf) for stage in stages]
    columns = jax.tree.map(lambda weight: weight * 1.0, stack(stages))
    return solver, Stages(columns, np.arange(len(stages)) < len(needed))


def _far_origin(observations: Sequence[Observation], start: Start | Fit | None) -> Float[np.ndarray, " 3"] | None:
    """A point near the observations, if they are far from the origin and all of them can be moved."""
    if is_traced(observations, start) or not all(each.world_points for each in observations):
        return None
    if start is not None:
        return far_origin(start.motion.translation)
    return far_origin(getattr(observations[0], observations[0].world_points[0]))


def _padded(observations: tuple, timeline: Timeline, size: int, origin: np.ndarray | None) -> tuple:
    if origin is not None:
        observations = tuple(
            replace(each, **{name: np.asarray(getattr(each, name)) - origin for name in each.world_points})
            for each in observations
        )
    return single(cut(observations, pad(timeline.frames, size).frames))


def _read_start(start: Start | Fit, timeline: Timeline, size: int) -> tuple[Anchor | None, tuple[Path, AnyArray]]:
    """The anchor of a `Start`, and the motion and the bones, all at the working frames."""
    motion, frames = start.motion, pad(timeline.frames, size).frames
    spline = None if timeline.stride == 1 else timeline.to_working
    arrays = cut((motion.rotations, motion.translation), frames)
    extras = None
    if isinstance(start, Start):
        shape = motion.rotations.shape[:2]
        spreads = (
            broadcast(each, shape, "a spread of `start`") for each in (start.joint_spread, start.rotation_spread)
        )
        extras = cut((*spreads, start.joints, start.contacts), frames)
    return _to_working(*single((motion.skeleton, spline, *arrays, extras)))


@program
def _to_working(
    skeleton: Skeleton, spline: Spline | None, rotations: Array, translation: Array, extras: tuple | None
) -> tuple[Anchor | None, tuple[Path, AnyArray]]:
    rotations = normalize(rotations)
    if spline is not None:
        rotations, translation = spline.rotations(rotations), spline.values(translation)
    earlier = Path(SO3(rotations), translation), skeleton.offsets[1:]
    if extras is None:
        return None, earlier
    joint_spread, rotation_spread, joints, contacts = extras
    if spline is not None:
        joints = None if joints is None else spline.values(joints)
        joint_spread, rotation_spread, contacts = cut((joint_spread, rotation_spread, contacts), spline.nearest)
    anchor = anchor_motion(skeleton, rotations, translation, joint_spread=joint_spread, rotation_spread=rotation_spread)
    stated = {"joints": joints, "contacts": contacts}
    return anchor._replace(**{name: value for name, value in stated.items() if value is not None}), earlier


@program
def _downsample(observations: tuple[Observation, ...], bins: Bins) -> tuple[Observation, ...]:
    return tuple(observation.downsampled(bins) for observation in observations)


@program
def _summarise(
    distances: list[Array], valid: Array, offsets: Array, *, median: bool
) -> tuple[tuple[Array, ...], Array, Array, Array]:
    """`Fit.residuals` and `Fit.residual`; the frames in which nothing was seen; and the offsets with the root's."""
    distances = [jnp.where(valid[:, None], each, jnp.nan) for each in distances]
    whole = (jnp.nanmedian if median else jnp.nanmean)(distances[0]) if distances else jnp.float32(jnp.nan)
    residuals = tuple(jnp.nanmean(each, 1) for each in distances)
    unseen = jnp.isnan(jnp.stack(residuals)).all(0) if distances else ~valid
    return residuals, whole, unseen, jnp.pad(offsets, ((1, 0), (0, 0)))
