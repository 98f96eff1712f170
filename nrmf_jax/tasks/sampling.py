"""Generating motion: a rollout, which a fit then puts firmly on the floor."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, in_float32, is_traced
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.motion import Motion, check_motion
from nrmf_jax.body.skeleton import Skeleton
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.floor import usual_lowest
from nrmf_jax.fitting.pipeline import fit
from nrmf_jax.fitting.sources.joints import Joints
from nrmf_jax.fitting.start import Start
from nrmf_jax.fitting.weights import SAMPLING
from nrmf_jax.prior import rollout
from nrmf_jax.prior.dynamics import Frames, displace, displacements
from nrmf_jax.prior.model import Prior, State
from nrmf_jax.programs import scan

TEMPERATURE, _HOTTEST = 0.8, 4.0
_LOW = 0.06  # metres above the floor
_LOOSE, _HELD = 0.1, 1e-3  # spreads, in metres and radians


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sample:
    """The result of `sample_motion`.

    Attributes:
      motion: At the prior's frame rate, in metres with Y up.
      contacts: Whether the knees, ankles, toes and wrists, left before right, touch the floor. Only humans have any.
    """

    motion: Motion
    contacts: Bool[Array, "*count frames contacts"]


class _Placement(NamedTuple):
    """The body, the place and the floor to which a rollout on the prior's own proportions is carried over."""

    skeleton: Skeleton
    origin: Float[Array, " 3"]
    size: Float[Array, ""]
    floor: Float[Array, ""]


@in_float32
def sample_motion(
    prior: Prior,
    key: PRNGKeyArray,
    *,
    seconds: float = 2.0,
    count: int | None = None,
    start: Motion | State | None = None,
    temperature: float = TEMPERATURE,
    refine: bool = True,
) -> Sample:
    """Generate motion by rolling random accelerations through the RMF-Integrator and refining the result.

    Args:
      prior: From `load_prior`. One without learned dynamics proposes plain noise, as the paper does.
      key: From `jax.random.key`. Sample i of a batch is the one sample of `jax.random.fold_in(key, i)`.
      seconds: The length.
      count: The size of a leading batch axis; None for no such axis.
      start: By default a random instant above the origin. A `Motion` is continued from its last frame, on its own
        proportions and floor. Of a `State`, the pose and velocity count. Either is the result's first frame.
      temperature: Scales the variance of the noise. Below 1, motion is calmer and more ordinary.
      refine: False returns the bare rollout, whose feet slide more.

    Raises:
      InputError: A shape or option is wrong. Values are checked only outside `jit`.

    Example:
      >>> import jax, nrmf_jax
      >>> nrmf_jax.sample_motion(nrmf_jax.load_prior(), jax.random.key(0), seconds=2).motion.rotations.shape
      (60, 22, 4)
    """
    _check(prior, seconds, count, start, temperature)
    frames = max(1, round(seconds * prior.config.fps))

    def draw(key: PRNGKeyArray) -> Sample:
        first, placement = _begin(prior, jax.random.fold_in(key, 0), start)

        def roll_out(state: rollout.RolloutState, block: AnyArray) -> tuple[rollout.RolloutState, Frames]:
            return rollout.roll_out(prior, jax.random.fold_in(key, block + 1), state, temperature)

        state = rollout.RolloutState(first, jax.device_put(np.float32(0)))
        blocks = scan(roll_out, state, np.arange(-(-frames // rollout.BLOCK), dtype=np.int32))[1]
        motion, seen, guess = _carry_over(prior, placement, first, blocks, frames=frames, held=start is not None)
        refined = motion
        if refine:
            options: dict[str, Any] = {"body": placement.skeleton, "weights": SAMPLING, "start": guess}
            refined = fit(prior, seen, fps=motion.fps, floor=placement.floor, **options).motion
        return _finish(motion, refined, placement.floor, held=start is not None)

    if count is None:
        return draw(key)
    indices = np.arange(count, dtype=np.int32)
    batch = jax.device_put(scan(lambda _, index: (None, draw(jax.random.fold_in(key, index))), None, indices)[1])
    skeleton = start.skeleton if isinstance(start, Motion) else prior.skeleton
    return Sample(dataclasses.replace(batch.motion, skeleton=skeleton), batch.contacts)


def _begin(prior: Prior, key: PRNGKeyArray, start: Motion | State | None) -> tuple[Frames, _Placement]:
    if isinstance(start, Motion):
        return _continue(prior, start)
    now = rollout.first_instant(prior, key) if start is None else rollout.place(prior, *start[:2])
    return now, _Placement(prior.skeleton, now.translation[1], *jax.device_put((np.float32(1), np.float32(0))))


@jax.jit
def _continue(prior: Prior, start: Motion) -> tuple[Frames, _Placement]:
    """A motion's last instant on the prior's proportions, as far above the floor at 0 as it was above its own."""

    def extent(skeleton: Skeleton) -> Array:
        return jnp.linalg.norm(skeleton.offsets[1:], axis=-1).sum()

    size, lowest = extent(start.skeleton) / extent(prior.skeleton), start.joints()[..., 1].min(1)
    floor = usual_lowest(lowest, jnp.isfinite(lowest)) - contacts.SOLE * size
    last = np.maximum([start.frames - 2, start.frames - 1], 0)
    now = Frames(geometry.normalize(start.rotations[last]), jnp.asarray(start.translation[last]) / size)
    rotations, moves = now.rotations[1], displacements(now) * start.fps / prior.config.fps
    height = (lowest[-1] - floor) / size - forward_kinematics(prior.skeleton, rotations, jnp.zeros(3))[0][:, 1].min()
    placement = _Placement(start.skeleton, jnp.asarray(start.translation[-1]), size, floor)
    return displace(rotations, jnp.zeros(3).at[1].set(height), moves), placement


@functools.partial(jax.jit, static_argnames=("frames", "held"))
def _carry_over(
    prior: Prior, placement: _Placement, first: Frames, blocks: Frames, *, frames: int, held: bool
) -> tuple[Motion, Joints, Start]:
    """The rollout as a motion where it belongs, and as the evidence and the start of its refinement."""
    rotations, path = (
        jnp.concatenate([instant[1:], jax.lax.collapse(rolled, 0, 2)])[:frames]
        for instant, rolled in zip(first, blocks, strict=True)
    )
    motion = Motion(
        placement.skeleton, rotations, placement.origin[None] + placement.size * (path - path[:1]), prior.config.fps
    )
    joints = motion.joints()
    loose = jnp.full(joints.shape[:2], _LOOSE, float)
    spread = loose.at[0].set(_HELD) if held else loose
    planted = (
        _planted(joints[:, human.TOES], placement.floor) if human.is_human(motion.skeleton) and frames > 1 else None
    )
    start = Start(motion=motion, joint_spread=loose, rotation_spread=spread, contacts=planted)
    return motion, Joints(joints, jnp.ones_like(spread), spread[:, 0]), start


def _planted(toes: Float[Array, "frames 2 3"], floor: Array) -> Float[Array, "frames contacts"]:
    """Contact for the slower low toe of each step. The heads alone overlook a foot that the rollout lets slide."""
    low = jnp.maximum(toes[1:, :, 1], toes[:-1, :, 1]) - floor < _LOW
    speed = jnp.where(low, jnp.linalg.norm(jnp.diff(toes, axis=0), axis=-1), jnp.inf)
    stands = jnp.pad(speed < speed[:, ::-1], ((1, 1), (0, 0)))
    columns = np.searchsorted(contacts.JOINTS, human.TOES)
    unknown = jnp.full((len(toes), len(contacts.JOINTS)), jnp.nan)
    return unknown.at[:, columns].set(jnp.where(stands[1:] | stands[:-1], 1.0, jnp.nan))


@functools.partial(jax.jit, static_argnames="held")
def _finish(rolled: Motion, refined: Motion, floor: Array, *, held: bool) -> Sample:
    rotations, translation = jnp.asarray(refined.rotations), jnp.asarray(refined.translation)
    if held:
        rotations, translation = rotations.at[0].set(rolled.rotations[0]), translation.at[0].set(rolled.translation[0])
    motion = Motion(rolled.skeleton, rotations, translation, rolled.fps)
    if not human.is_human(motion.skeleton):
        return Sample(motion, jnp.zeros((motion.frames, 0), bool))
    return Sample(motion, contacts.label_contacts(motion.joints(), motion.fps, floor=floor))


def _check(prior: Prior, seconds: float, count: int | None, start: Any, temperature: Any) -> None:
    if not 0 < seconds < np.inf:
        raise InputError(f"the length is {seconds} seconds; give a positive one")
    if count is not None and count < 1:
        raise InputError(f"the count is {count}; ask for at least one sample")
    if not is_traced(temperature) and not 0 <= temperature <= _HOTTEST:
        raise InputError(f"the temperature is {temperature}; give one from 0 to {_HOTTEST:g}")
    if start is None:
        return
    if isinstance(start, Motion):
        check_motion(start, prior.skeleton)
        values = start.rotations[-2:], start.translation[-2:]
    elif isinstance(start, State) and np.ndim(start.pose) == 2:
        values = start.pose, start.velocity
        prior.check_pose(*values)
    else:
        raise InputError("the start is neither a Motion nor a single State; give a take's `.motion`, or vmap over many")
    if not all(is_traced(value) or np.isfinite(value).all() for value in values):
        raise InputError("the start ends with missing values; fill them with `inbetween` first")
