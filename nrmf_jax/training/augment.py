"""Augmentation of one clip: other speeds, other people's proportions and other rigs' conventions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.training.batches import MAX_SPEED, Clip
from nrmf_jax.training.draws import Draws

_part = human.indices
_FLIP = np.array([-1, 1, 1], np.float32)
_ARMS = np.isin(np.arange(22), human.indices("collar", "shoulder", "elbow", "wrist"))

# Radians by which rigs disagree about a joint's frame.
_FRAME_SPREAD = human.per_joint(0.07, pelvis=0.05, ankle=0.1, foot=0.1, neck=0.1, head=0.12, collar=0.1, wrist=0.15)
# Metres by which they disagree about its place, beyond the bone's length.
_PLACE_SPREAD = human.per_joint(0.02, pelvis=0, knee=0.01, ankle=0.01, elbow=0.008, wrist=0.008, foot=0.015)
# How much people's style scales a joint's rotation, and the radians by which it shifts it.
_STYLE = human.per_joint(0, spine1=0.2, spine2=0.2, spine3=0.2, neck=0.2, head=0.2, shoulder=0.08, elbow=0.15)
_HABITS = human.per_joint(0, spine1=0.03, spine3=0.03, collar=0.04, shoulder=0.12)


def retime(key: PRNGKeyArray, clip: Clip, frames: int) -> Clip:
    """Play `frames` frames at a random speed, and now and then backwards."""
    draw = Draws(key, 4)
    speed = jnp.clip(jnp.exp(0.03 + 0.16 * draw.normal()), 1 / MAX_SPEED, MAX_SPEED)
    last = clip.valid.sum() - 1
    times = jnp.minimum(1, last // 8) * draw.uniform() + speed * jnp.arange(frames)
    valid = times <= last
    times = jnp.minimum(times, last)
    times = jnp.where(draw.chance(0.1), times[-1] - times, times)
    return Clip(
        geometry.resample(clip.rotations, times),
        geometry.resample_vectors(clip.translation[:, None], times)[:, 0],
        jnp.asarray(clip.contacts)[jnp.round(times).astype(int)],
        clip.offsets,
        valid,
    )


def vary_human(key: PRNGKeyArray, clip: Clip, other: Clip) -> Clip:
    """Mirror a human clip, lend it the arms of `other`, and put it on a rig with other conventions."""
    draw = Draws(key, 200)
    borrowed = _ARMS[None, :, None] & draw.chance(0.2) & (other.valid.sum() >= clip.valid.sum())
    rotations = jnp.where(borrowed, other.rotations, clip.rotations)

    # Rigs share a bend between two joints in their own way, and some never move a joint at all.
    rotations = _share(rotations, _part("collar"), _part("shoulder"), draw.chance(0.6) * draw.uniform(0, 0.35))
    rotations = _share(rotations, _part("neck"), _part("head"), draw.chance(0.5) * draw.uniform(-0.5, 0.8))
    rotations = _share(rotations, _part("spine1"), _part("spine2"), 0.35 * draw.normal())
    rotations = _share(rotations, _part("spine2"), _part("spine3"), 0.35 * draw.normal())
    # People differ in how far and about where they move the upper body. The legs must stay on the floor.
    style = draw.chance(0.6) * draw.uniform(0, 1.5)
    gains = (1 + style * _STYLE * draw.normal((22,))).at[human.TOES].set(draw.chance(0.6) * draw.uniform(0.3, 1.5))
    gains = gains.at[human.indices("wrist")].set(draw.uniform(0.2, 1.3))
    habits = style * _HABITS[:, None] * _symmetric(draw.normal((22, 3)), -_FLIP, asymmetry=0.7)
    rotations = geometry.exp(geometry.log(rotations) * gains[None, :, None] + habits[None])

    # Turn each joint's frame and undo that in its children, alike on both sides for the most part.
    turns = draw.uniform(0, 1.4) * _FRAME_SPREAD[:, None] * _symmetric(draw.normal((22, 3)), -_FLIP, asymmetry=0.4)
    frames = geometry.exp(turns)
    undo = geometry.inverse(frames[np.array(human.PARENTS)]).at[0].set(geometry.identity())
    rotations = geometry.multiply(undo, geometry.multiply(rotations, frames))
    varied = clip._replace(rotations=rotations, offsets=geometry.rotate(undo, clip.offsets))
    flip = draw.chance(0.5)
    return jax.tree.map(lambda a, b: jnp.where(flip, a, b), mirror(varied), varied)


def vary_forearms(key: PRNGKeyArray, clip: Clip) -> Clip:
    """Move some of the twist of each forearm from the wrist to the elbow, where many rigs keep it."""
    draw, elbows, wrists = Draws(key, 5), human.indices("elbow"), human.indices("wrist")
    rotations = jnp.asarray(clip.rotations)
    twist = draw.uniform() * geometry.log(rotations[:, wrists])[..., 0] + 0.6 * draw.normal((1, 2))
    moved = geometry.exp(draw.chance(0.5) * twist[..., None] * np.array([[[1, 0, 0]]], np.float32))
    rotations = rotations.at[:, elbows].set(geometry.multiply(rotations[:, elbows], moved))
    return clip._replace(
        rotations=rotations.at[:, wrists].set(geometry.multiply(geometry.inverse(moved), rotations[:, wrists]))
    )


def mirror(clip: Clip) -> Clip:
    """Swap left and right."""
    return Clip(
        clip.rotations[:, human.MIRROR] * np.array([[[1, 1, -1, -1]]], np.float32),
        clip.translation * _FLIP[None],
        clip.contacts[:, contacts.MIRROR],
        clip.offsets[human.MIRROR] * _FLIP[None],
        clip.valid,
    )


def vary_body(key: PRNGKeyArray, clip: Clip) -> tuple[Clip, Float[Array, "frames 22 3"]]:
    """Play a human clip on random proportions, with its feet where they were above the floor. Also gives the joints."""
    draw = Draws(key, 128)
    usual = human.SKELETON.offsets
    offsets = clip.offsets + jnp.clip(draw.uniform(-0.4, 1.8), 0, 1) * (usual - clip.offsets)
    strangeness = draw.uniform(0.1, 1.5)
    stretch = (
        1 + strangeness * 2 * (0.025 + 3 * _PLACE_SPREAD) * draw.normal((22,))[np.minimum(range(22), human.MIRROR)]
    )
    moved = strangeness * _PLACE_SPREAD[:, None] * _symmetric(draw.normal((22, 3)), _FLIP, asymmetry=0.15)
    offsets = (offsets * jnp.maximum(stretch, 0.3)[:, None] + moved) * jnp.exp(0.07 * draw.normal())
    # The root may sit anywhere from between the hips to the waist.
    lower = draw.chance(0.3) * draw.uniform(0, 1.1) * offsets[human.indices("hip"), 1].mean()
    offsets = offsets.at[1:4, 1].add(-lower)

    def legs(offsets: Array | np.ndarray) -> Array:
        return jnp.linalg.norm(offsets[human.indices("knee", "ankle")], axis=-1).sum()

    both = human.SKELETON.with_offsets(jnp.stack([clip.offsets, offsets])[:, None])
    before, after = forward_kinematics(both, clip.rotations, clip.translation)[0]
    ratio = legs(offsets) / legs(clip.offsets)
    hips = human.indices("hip")
    after += (ratio * before[:, hips] - after[:, hips]).mean(1, keepdims=True)
    lift = jnp.mean((ratio * before - after)[:, human.TOES, 1].mean(1), where=clip.valid)
    joints = after.at[..., 1].add(lift + 0.01 + 0.015 * draw.normal())
    return clip._replace(translation=joints[:, 0], offsets=offsets), joints


def _share(rotations: Array, parents: np.ndarray, children: np.ndarray, share: Array) -> Array:
    """Move a share of the children's rotation into their parents, leaving the product as it is."""
    moved = geometry.exp(share * geometry.log(rotations[:, children]))
    rotations = rotations.at[:, parents].set(geometry.multiply(rotations[:, parents], moved))
    return rotations.at[:, children].set(geometry.multiply(geometry.inverse(moved), rotations[:, children]))


def _symmetric(normal: Float[Array, "22 3"], signs: np.ndarray, *, asymmetry: float) -> Float[Array, "22 3"]:
    mirrored = normal[human.MIRROR] * signs[None]
    return (normal + mirrored + asymmetry * (normal - mirrored)) / np.sqrt(2)
