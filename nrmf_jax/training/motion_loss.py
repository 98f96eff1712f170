"""What the motion field's energy and judge are trained to minimise."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.prior.motion_features import NO_FLOOR, STRIDE, lever
from nrmf_jax.prior.motion_field import NEAR, SLIP_FRAMES, Energy, Judge, Verdict
from nrmf_jax.prior.motion_flow import Clips, displacement
from nrmf_jax.prior.temporal import blur
from nrmf_jax.training import augment
from nrmf_jax.training.batches import Clip
from nrmf_jax.training.draws import Draws
from nrmf_jax.training.faults import Shares, add_faults

FRAMES = 72
ENERGY_FAULTS, JUDGE_FAULTS = Shares(noise=0.55, part=0.3, root=0.09), Shares(noise=0.27, part=0.38, root=0.35)
_HURRIED, _SHORT, _FLOORED = 0.08, 0.05, 0.4  # chances that a clip is played very fast, is cut short, and has a floor
_PASSES = 2  # each after the first starts where the energy's own step ended, as its users do
_TAKEN = (0.7, 1.8)  # the range of the share of that step
_UNTOUCHED = 0.2  # weight of joints without a fault. A true gradient cannot spare them: a mismatch has two sides
_SMALL = 0.12  # radians: errors of the step count absolutely for smaller faults than this, and relatively for larger
_MOVING = 0.3  # the share of a step's size that is how far it moves the joints, not how far it turns them
_LOW = 0.1  # levers above the lowest joint within which others bear weight too
_NAMING = 0.3  # weight of skating and floating beside the distance


class Examples(NamedTuple):
    """Clips with faults and without, and which rotations and, last, the root's path the faults touch."""

    faulty: Clips
    real: Clips
    touched: Bool[Array, "batch joints+1"]


def make_examples(shares: Shares, skeleton: Skeleton, clips: Clip, key: PRNGKeyArray) -> Examples:
    """Augment a batch and spoil it."""
    count, keys = len(clips.valid), jax.random.split(key, 3)
    clips = augment.vary_clips(keys[0], skeleton, clips, frames=FRAMES, hurried=_HURRIED, backwards=0)
    draw = Draws(keys[1], 4 * count)
    lengths = jnp.where(draw.chance(_SHORT, (count,)), draw.log_uniform(2, FRAMES, (count,)), FRAMES)
    lengths -= draw.chance(0.5, (count,))  # the last sample sees an odd length in its own way
    clips = clips._replace(valid=(clips.valid & (jnp.arange(FRAMES)[None] < lengths[:, None])).at[:, 0].set(True))  # type: ignore[union-attr]
    floor = jnp.where(draw.chance(_FLOORED, (count,)), 0.0, NO_FLOOR)
    spoil = jax.vmap(lambda key, clip, other: add_faults(key, shares, skeleton, clip, other))
    rotations, translation, touched = spoil(jax.random.split(keys[2], count), clips, augment.neighbours(clips))
    real = Clips(skeleton.with_offsets(clips.offsets), *map(jnp.asarray, (*clips[:2], floor, clips.valid)))

    # Where the whole clip stands is no fault, except for its height over a known floor.
    shift = jnp.mean(translation - real.translation, 1, where=real.valid[..., None], keepdims=True)
    shift = shift.at[:, 0, 1].multiply(~jnp.isfinite(floor))
    return Examples(real._replace(rotations=rotations, translation=translation - shift), real, touched)


def energy_loss(
    mean_pose: Float[Array, "joints-1 4"], energy: Energy, examples: Examples, key: PRNGKeyArray
) -> dict[str, Float[Array, ""]]:
    """How far the energy's gradient is from the displacement: the "loss", which is also the "error", and its parts."""
    (clips, real, touched), misses = examples, []
    weights = jnp.where(touched | ~touched.any(1, keepdims=True), 1, _UNTOUCHED)[:, None, :, None]
    shares = Draws(key, len(touched)).uniform(*_TAKEN, (len(touched), 1)) * touched

    def size(clips: Clips, step: Array) -> Array:
        return jnp.mean(jax.vmap(_size)(clips, step), 1, where=real.valid)

    scale = _SMALL**2 + size(clips, clips.step_from(real))
    for _ in range(_PASSES):
        step = displacement(energy, mean_pose, clips)
        misses.append(jnp.mean(size(clips, weights * (step - clips.step_from(real))) / scale))
        clips = clips.moved(-shares[:, None, :, None] * jax.lax.stop_gradient(step))
    loss = jnp.mean(jnp.stack(misses))
    return {"loss": loss, "error": loss, "first step": misses[0], "last step": misses[-1]}


def judge_loss(
    mean_pose: Float[Array, "joints-1 4"], judge: Judge, examples: Examples, key: PRNGKeyArray
) -> dict[str, Float[Array, ""]]:
    """How far the verdicts are off, by ratio, on clips with faults and on the same clips without."""
    faulty, real, _ = examples
    both = jax.tree.map(lambda *pair: jnp.concatenate(pair), faulty, real).features(mean_pose)
    truth = jax.vmap(_verdict)(faulty, real, faulty.step_from(real))
    misses = Verdict._make(
        jnp.mean(jnp.log((found + NEAR) / (jnp.concatenate([true, 0 * true]) + NEAR)) ** 2, where=both.valid)
        for found, true in zip(judge(both), truth, strict=True)
    )
    loss = misses.distance + _NAMING * (misses.skating + misses.floating)
    return {"loss": loss, "error": loss, **misses._asdict()}


def _size(clip: Clips, step: Float[Array, "frames joints+1 3"]) -> Float[Array, " frames"]:
    """The squared size of a step in each frame, as a mean over the joints."""
    skeleton = clip.skeleton.with_offsets(clip.skeleton.offsets / lever(clip.skeleton))
    joints, orientations = forward_kinematics(skeleton, clip.rotations, jnp.zeros((len(step), 3)))
    spins, above = geometry.rotate(orientations, step[:, :-1]), ancestry(skeleton.parents)
    moves = jnp.cross(above[None] @ spins, joints) - above[None] @ jnp.cross(spins, joints) + step[:, -1:]
    return _MOVING * jnp.sum(moves**2, -1).mean(1) + (1 - _MOVING) * jnp.sum(step**2, -1).mean(1)


def _verdict(faulty: Clips, real: Clips, step: Float[Array, "frames joints+1 3"]) -> Verdict:
    """What the judge should say of one clip, whose fault is this step."""
    found, true = (forward_kinematics(*clip[:3])[0] / lever(real.skeleton) for clip in (faulty, real))
    slips = (SLIP_FRAMES * jnp.diff(found - true, axis=0, prepend=(found - true)[:1])) ** 2
    height = jnp.isfinite(real.floor) * step[:, -1, 1]
    squares = Verdict(
        distance=jnp.mean(jnp.sum(step[:, :-1] ** 2 + slips, -1), 1) + height**2,
        skating=jnp.sum(jax.nn.softmax(-true[..., 1] / _LOW, 1) * slips[..., ::2].sum(-1), 1),
        floating=(found[..., 1].min(1) - true[..., 1].min(1)) ** 2,
    )
    smoothed = map(functools.partial(blur, valid=real.valid, reach=2 * STRIDE), squares)
    return Verdict._make(jnp.sqrt(each[::STRIDE] + np.float32(1e-12)) for each in smoothed)
