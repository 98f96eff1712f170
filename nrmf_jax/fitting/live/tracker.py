"""`live`: a tracker as a pair of pure functions."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxlie import SO3
from jaxtyping import Array, Bool, Int

from nrmf_jax import arrays, geometry
from nrmf_jax.arrays import AnyArray, Flattened, in_float32, is_traced, single
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.fitting import start
from nrmf_jax.fitting.floor import given_height
from nrmf_jax.fitting.live import presets
from nrmf_jax.fitting.live.history import HELD, History, Spans, complete_latest, latest, latest_begun
from nrmf_jax.fitting.live.smoother import Estimate, advanced, smooth
from nrmf_jax.fitting.observation import Observation, Round, replace
from nrmf_jax.fitting.pipeline import check_observation, makes_guess
from nrmf_jax.fitting.solve.problem import Path, Problem, Shared, pose
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.weights import Weights
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import program
from nrmf_jax.sharding import varying_like

FPS_RANGE = (5.0, 240.0)
_LONGEST_DELAY = 1.0  # seconds
_LOST = 0.5  # seconds without any evidence
_MEMORY, _MEMORY_WHEN_LOST = 20.0, 0.5  # seconds over which bones are averaged. Whoever comes back may be someone else
_RIGID = 1e10  # the weight on bones that were given
_STEPS = 3  # that each frame gets at least before it is returned


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class TrackerState:
    """What a `Tracker` remembers. A pytree of fixed size, whose attributes describe the frame that was last returned.

    Attributes:
      tracking: False until the first frame comes out, and while the person is lost. The motion is then a placeholder.
      observed: The joints that the input held in that frame. The others are the prior's guess.
    """

    tracking: Bool[Array, ""]
    observed: Bool[Array, " joints"]
    _history: History
    _estimate: Estimate
    _age: Int[Array, ""]  # the frames since the person was found
    _unseen: Int[Array, ""]  # the frames since the last evidence


class Tracker(NamedTuple):
    """The pair of pure functions that `live` returns.

    Attributes:
      init: `init(*frame)` gives the first `TrackerState`. The frame only tells the kinds and shapes of what is to come,
        and may be left out for joints.
      update: `update(state, *frame, skipped=0)` gives the next state, and a `Motion` with the one frame of `delay`
        frames ago. The frame is an array of joints of shape (22, 3) with NaN where they are missing, or any
        observations that hold one frame each. `skipped` counts the frames that were dropped since the last update.
    """

    init: Callable[..., TrackerState]
    update: Callable[..., tuple[TrackerState, Motion]]


def live(
    prior: Prior,
    *,
    fps: float = 30.0,
    floor: float | None = None,
    delay: int = 3,
    body: Skeleton | None = None,
    weights: Weights | None = None,
) -> Tracker:
    """Track a person one frame at a time. The tracker works under `jit`, `vmap` and `lax.scan`.

    Args:
      prior: From `load_prior`. It must have an initialiser, as the shipped one does.
      fps: The rate at which frames arrive, from 5 to 240.
      floor: The height of a level floor in metres, or None if it is unknown.
      delay: By how many frames the output lags, up to a second. A longer delay is more accurate.
      body: A skeleton whose bones to keep. By default they are estimated, which rotations alone do not allow.
      weights: Of the energy's terms at the prior's frame rate. Of the fields, only the pose field counts. By default
        they suit the observations.

    Raises:
      InputError: An option is wrong. `init` and `update` raise it for a frame of the wrong shape.

    Example:
      >>> import jax, nrmf_jax
      >>> prior = nrmf_jax.load_prior()
      >>> tracker = nrmf_jax.live(prior, fps=30, floor=0.0, delay=3)
      >>> state = tracker.init()
      >>> for joints in nrmf_jax.sample_motion(prior, jax.random.key(0)).motion.joints():
      ...     state, motion = tracker.update(state, joints)
      >>> motion.joints().shape, bool(state.tracking)
      ((1, 22, 3), True)
    """
    if not isinstance(prior, Prior) or prior.initialiser is None:
        raise InputError("live tracking needs a prior with an initialiser; use the shipped one")
    if not isinstance(fps, numbers.Real) or not FPS_RANGE[0] <= float(fps) <= FPS_RANGE[1]:
        raise InputError(f"`fps` is {fps}; give a rate from {FPS_RANGE[0]:g} to {FPS_RANGE[1]:g}")
    if not isinstance(delay, int | np.integer) or not 0 <= delay <= _LONGEST_DELAY * fps:
        raise InputError(f"`delay` is {delay}; give a whole number of frames from 0 to {int(_LONGEST_DELAY * fps)}")
    if isinstance(floor, str):
        raise InputError(f"`floor` is {floor!r}, but a tracker cannot look ahead for one; give a height or None")
    if not isinstance(weights, Weights | None):
        raise InputError(f"`weights` is a {type(weights).__name__}; give `Weights`")
    if body is not None:
        if not isinstance(body, Skeleton) or body.parents != prior.skeleton.parents:
            raise InputError("`body` is not a skeleton on the prior's joints; give one, such as a fit's")
        prior = dataclasses.replace(prior, skeleton=prior.skeleton.with_offsets(single(body.offsets)))
    settings: dict[str, Any] = {"fps": float(fps), "fixed_bones": body is not None}
    height, weights = single((given_height(floor), weights))
    spans = Spans.plan(fps, int(delay), prior.config.fps)
    # On so few frames the other networks were measured to add nothing but time.
    prior = dataclasses.replace(prior, fields=prior.fields[:1], heads=None, dynamics=None, motion=None)
    networks = Flattened.of(prior)

    @in_float32
    def init(*frame: Any) -> TrackerState:
        joints = np.full((len(prior.skeleton.names), 3), np.nan)
        return _init(prior, height, _read_frame(frame or [joints]), spans=spans)

    @in_float32
    def update(state: TrackerState, *frame: Any, skipped: Int[AnyArray, ""] = 0) -> tuple[TrackerState, Motion]:
        if not isinstance(state, TrackerState) or state._history.arrived.shape != (spans.kept,):
            raise InputError("the state is not one of this tracker's; give what its `init` or `update` returned")
        if not frame:
            raise InputError("there is no frame; give joints or observations, with NaN for what was not seen")
        if not is_traced(skipped):
            if not isinstance(np.asarray(skipped).tolist(), int) or skipped < 0:
                raise InputError(f"`skipped` is {skipped}; give a whole number of frames, 0 or more")
            skipped = np.int32(min(skipped, spans.kept))
        state, offsets, *path = _update(
            networks, height, weights, state, _read_frame(frame), skipped, spans=spans, **settings
        )
        return state, Motion(prior.skeleton.with_offsets(offsets), *path, fps)

    return Tracker(init, update)


def _read_frame(frame: Sequence[Any]) -> tuple[Observation, ...]:
    def read(given: Any) -> Observation:
        if not isinstance(given, Observation):
            given = Joints(given)
        if type(given) is Joints:
            positions = arrays.numbers(given.positions, "joints")
            if positions.ndim not in (2, 3):
                raise InputError(f"the joints have shape {positions.shape}; give one frame, of shape (joints, 3)")
            given = replace(given, positions=positions[None] if positions.ndim == 2 else positions)
        return single(check_observation(given))

    return tuple(map(read, frame))


def _validated(prior: Prior, frame: tuple[Observation, ...]) -> tuple[Observation, ...]:
    frame = tuple(each.validated(prior) for each in frame)
    for each in frame:
        for name in each.per_frame:
            if wrong := [leaf for leaf in jax.tree.leaves(getattr(each, name)) if np.shape(leaf)[:1] != (1,)]:
                raise InputError(
                    f"{type(each).__name__}.{name} has shape {np.shape(wrong[0])}; give one frame, on a leading axis"
                )
    return jax.tree.map(jnp.asarray, single(frame))


@program
def _init(prior: Prior, floor: Array, frame: tuple[Observation, ...], *, spans: Spans) -> TrackerState:
    return _first_state(prior, floor, _validated(prior, frame), spans)


def _first_state(prior: Prior, floor: Array, frame: tuple[Observation, ...], spans: Spans) -> TrackerState:
    """Nobody is there yet, and the placeholder stands on the floor in the mean pose."""
    rotations = jnp.concatenate([geometry.identity((1,)), prior.statistics.mean_pose])
    lowest = forward_kinematics(prior.skeleton, rotations, jnp.zeros(3))[0][:, 1].min()
    translation = jnp.zeros((spans.solved, 3)).at[:, 1].set(jnp.nan_to_num(floor) - lowest)
    path = Path(SO3(jnp.tile(rotations, (spans.solved, 1, 1))), translation)
    shared = Shared(jnp.asarray(prior.skeleton.offsets[1:]), single(tuple(each.unknowns() for each in frame)))
    estimate = Estimate(path, shared, jnp.zeros(()), jnp.zeros(len(rotations) - 1))
    history, nothing = History.empty(frame, spans.kept), jnp.zeros(len(rotations), bool)
    return TrackerState(nothing[0], nothing, history, estimate, jnp.int32(0), jnp.int32(spans.kept))


@program
def _update(
    networks: Flattened[Prior],
    floor: Array,
    weights: Weights | None,
    state: TrackerState,
    frame: tuple[Observation, ...],
    skipped: Array,
    *,
    spans: Spans,
    fps: float,
    fixed_bones: bool,
) -> tuple[TrackerState, AnyArray, Array, Array]:
    prior = networks.tree
    frame = _validated(prior, frame)
    if _kinds(frame) != _kinds(latest(state._history.observations, 1)):
        state = _first_state(prior, floor, frame, spans)
    state, frame = varying_like((state, frame), state, frame)
    before, elapsed = state._estimate, jnp.clip(skipped, 0, spans.kept).astype(jnp.int32) + 1
    patience = int(_LOST * fps)
    was_lost = state._unseen + elapsed - 1 >= patience
    age = jnp.where(was_lost, 1, jnp.minimum(state._age + elapsed, spans.kept))

    history = state._history.pushed(frame, elapsed)
    present = history.arrived & (np.arange(spans.kept)[::-1] < age)
    begun = [
        each.begin_round(prior, Round(np.int32(0), jnp.ones_like(present), present, None, own))
        for each, own in zip(history.observations, before.shared.unknowns, strict=True)
    ]
    guess = start.merge([guess for _, guess in begun], present, len(prior.skeleton.names))
    observations = tuple(
        latest_begun(given, ready, spans) for given, (ready, _) in zip(history.observations, begun, strict=True)
    )
    anchor = complete_latest(prior, spans, guess, age, floor)
    weights = presets.at_rate(weights or presets.suited_to(frame), fps / prior.config.fps)
    if fixed_bones:
        anchor = anchor._replace(offsets=jnp.broadcast_to(prior.skeleton.offsets, anchor.offsets.shape))
        weights = weights.replace(offsets=_RIGID)
    counted = present[-spans.solved :] & (np.arange(spans.solved) >= HELD)
    problem = Problem(observations, anchor, jnp.ones_like(counted), counted, jnp.float32(fps), floor, np.False_)

    steps = -(-_STEPS // (spans.delay + 1))
    precision = guess.precision[-spans.solved :]
    after = smooth(prior, problem, weights, before, precision, elapsed, was_lost, steps)

    unseen = jnp.where(_has_evidence(prior, problem, guess, before), 0, state._unseen + elapsed)
    finite = jnp.isfinite(optax.tree.sum(after))
    lost = (unseen >= patience) | ~finite
    waiting = before._replace(path=advanced(before.path, elapsed)).remembering(_MEMORY_WHEN_LOST * fps)
    after = optax.tree.where(lost, waiting, after.remembering(_MEMORY * fps))

    tracking = ~lost & (age > spans.delay)
    observed = tracking & (guess.observed[-1 - spans.delay] > 0.5)
    state = TrackerState(tracking, observed, history, after, age, jnp.where(lost, spans.kept, unseen))
    rotations, translation = (leaf[HELD : HELD + 1] for leaf in jax.tree.leaves(after.path))
    offsets = prior.skeleton.offsets if fixed_bones else jnp.pad(after.shared.offsets, ((1, 0), (0, 0)))
    return state, offsets, rotations, translation


def _kinds(frame: tuple[Observation, ...]) -> tuple:
    leaves, structure = jax.tree.flatten(frame)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]


def _has_evidence(prior: Prior, problem: Problem, guess: start.Merged, estimate: Estimate) -> Bool[Array, ""]:
    """Whether anything was seen in the newest frame. An observation that makes no guess shows it by its residuals."""
    offsets, unknowns = estimate.shared
    body = pose(prior.skeleton, estimate.path, offsets, problem.fps)
    pairs = zip(problem.observations, unknowns, strict=True)
    residuals = [each.residuals(body, own)[-1].any() for each, own in pairs if not makes_guess(each)]
    return jnp.stack([guess.observed[-1].any(), *residuals]).any()
