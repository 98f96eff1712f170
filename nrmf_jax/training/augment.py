"""Augmentation of clips: other speeds, other people's proportions and other rigs' conventions."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nrmf_jax import geometry
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton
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
_HABITS = human.per_joint(0, spine1=0.06, spine2=0.04, spine3=0.04, neck=0.05, head=0.05, collar=0.06, shoulder=0.12)
# Limb bones whose twist rigs share out in their own ways: the joint above, the one below, the bone's axis at rest, and
# the radians by which they disagree. In SMPL data, knees and elbows leave their hinge axis by 5 to 17 degrees.
_TWISTS = (
    ("hip", "knee", (0, 1, 0), 0.16),
    ("knee", "ankle", (0, 1, 0), 0.14),
    ("shoulder", "elbow", (1, 0, 0), 0.35),
    ("elbow", "wrist", (1, 0, 0), 0.55),
)
_STRAIGHTENED = 0.3  # the chance that a clip's knees are straightened
_MOST_STRAIGHTENING = 0.5  # radians
_BENT_ON_PURPOSE = 0.8  # radians: if a knee is never straighter than this, the person sits or crouches
_DEEP_BEND = 1.2  # radians beyond a clip's straightest knee at which a bend is kept as it is
USUAL_SPEED = 1.45  # augmentation plays most clips within this factor of their own speed
HURRIED = 0.15  # the chance of a higher speed than that


def vary_clips(
    key: PRNGKeyArray,
    skeleton: Skeleton,
    clips: Clip,
    *,
    frames: int,
    twists: bool = True,
    bodies: bool = True,
    **speeds: float,
) -> Clip:
    """`frames` frames of each clip of a batch at another speed, and for humans on other rigs and bodies."""
    keys = jax.random.split(key, (5, len(clips.valid)))
    clips = jax.vmap(lambda key, clip: retime(key, clip, frames, **speeds))(keys[0], clips)
    if not human.is_human(skeleton):
        return clips
    clips = jax.vmap(straighten_knees)(keys[4], clips)
    clips = jax.vmap(vary_human)(keys[1], clips, neighbours(clips))
    clips = jax.vmap(vary_twists)(keys[2], clips) if twists else clips
    return jax.vmap(vary_body)(keys[3], clips) if bodies else clips


def neighbours(clips: Clip) -> Clip:
    """For each clip of a batch, another."""
    return jax.tree.map(lambda x: jnp.roll(x, 1, 0), clips)


def retime(key: PRNGKeyArray, clip: Clip, frames: int, *, hurried: float = HURRIED, backwards: float = 0.1) -> Clip:
    """Play `frames` frames at a random speed, with these chances of a much higher one and of playing backwards."""
    draw, last = Draws(key, 6), clip.valid.sum() - 1
    speed = jnp.clip(jnp.exp(0.02 + 0.14 * draw.normal()), 1 / USUAL_SPEED, USUAL_SPEED)
    speed = jnp.where(draw.chance(hurried), draw.uniform(USUAL_SPEED, MAX_SPEED), speed)
    times = jnp.minimum(1, last // 8) * draw.uniform() + speed * jnp.arange(frames)
    valid = times <= last
    times = jnp.minimum(times, last)
    times = jnp.where(draw.chance(backwards), times[-1] - times, times)
    return Clip(
        geometry.resample(clip.rotations, times),
        geometry.resample_vectors(clip.translation[:, None], times)[:, 0],
        jnp.asarray(clip.contacts)[jnp.round(times).astype(int)],
        clip.offsets,
        valid,
    )


def straighten_knees(key: PRNGKeyArray, clip: Clip) -> Clip:
    """Now and then, let a human clip's knees straighten, which in the CMU database they hardly do.

    The hip and the ankle each take half of the change and the root rises, so that the feet stay where they were.
    """
    draw, rotations = Draws(key, 2), jnp.asarray(clip.rotations)
    bend = geometry.log(rotations[:, _part("knee")])[..., 0]
    least = bend.min()
    excess = jnp.clip(least - draw.uniform(-0.03, 0.12), 0, _MOST_STRAIGHTENING)
    excess *= draw.chance(_STRAIGHTENED) & (least < _BENT_ON_PURPOSE)
    change = excess * jnp.maximum(1 - (bend - least) / _DEEP_BEND, 0)
    half = geometry.exp(change[..., None] * np.array([[[0.5, 0, 0]]], np.float32))
    hips, knees, ankles = (rotations[:, _part(name)] for name in ("hip", "knee", "ankle"))
    whole = geometry.multiply(half, half)
    straighter = rotations.at[:, _part("hip")].set(geometry.multiply(hips, half))
    straighter = straighter.at[:, _part("knee")].set(geometry.multiply(geometry.inverse(whole), knees))
    straighter = straighter.at[:, _part("ankle")].set(geometry.multiply(half, ankles))
    skeleton = human.SKELETON.with_offsets(clip.offsets)
    before, after = forward_kinematics(skeleton, jnp.stack([rotations, straighter]), clip.translation)[0]
    lift = jnp.mean((before - after)[:, _part("ankle"), 1].mean(1), where=clip.valid)
    return clip._replace(rotations=straighter, translation=jnp.asarray(clip.translation).at[:, 1].add(lift))


def vary_human(key: PRNGKeyArray, clip: Clip, other: Clip) -> Clip:
    """Mirror a human clip, lend it the arms of `other`, and put it on a rig with other conventions."""
    draw = Draws(key, 200)
    borrowed = _ARMS[None, :, None] & draw.chance(0.1) & (other.valid.sum() >= clip.valid.sum())
    rotations = jnp.where(borrowed, other.rotations, clip.rotations)

    # Rigs share a bend between two joints in their own way, and some never move a joint at all.
    rotations = _share(rotations, _part("collar"), _part("shoulder"), draw.chance(0.7) * draw.uniform(0, 0.42))
    rotations = _share(rotations, _part("neck"), _part("head"), draw.chance(0.7) * draw.uniform(-0.5, 0.9))
    rotations = _share(rotations, _part("spine2"), _part("spine3"), 0.4 * draw.normal())
    rotations = _share(rotations, _part("spine1"), _part("spine2"), 0.1 + 0.4 * draw.normal())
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


def vary_twists(key: PRNGKeyArray, clip: Clip) -> Clip:
    """Turn the limbs' bones about their length and undo that in the joints below, so that no joint moves much.

    Each turn has a constant part, and parts that follow the twist above and below the bone and the bend below it.
    """
    draw, rotations = Draws(key, 8 * len(_TWISTS) + 1), jnp.asarray(clip.rotations)
    strength, vectors = jnp.clip(draw.uniform(-0.4, 1.5), 0, None), geometry.log(rotations)
    before, after = jnp.zeros_like(vectors), jnp.zeros_like(vectors)
    for upper, lower, axis, spread in _TWISTS:
        above, below, along = _part(upper), _part(lower), np.array(axis, np.float32)
        # Mirroring keeps a turn about X and reverses one about Y.
        sides = np.array([[1, axis[0] - axis[1]]], np.float32)
        usual = spread * (draw.normal() * sides + 0.5 * draw.normal((1, 2)))
        bent = 0.4 * spread * draw.normal() * sides * geometry.safe_norm(vectors[:, below])
        shared = draw.uniform(0, 0.7) * vectors[:, below] - draw.uniform(0, 0.3) * vectors[:, above]
        turn = (strength * (usual + bent + shared @ along))[..., None] * along[None, None]
        after, before = after.at[:, above].set(turn), before.at[:, below].set(-turn)
    return clip._replace(rotations=geometry.multiply(geometry.exp(before), geometry.retract(rotations, after)))


def mirror(clip: Clip) -> Clip:
    """Swap left and right."""
    return Clip(
        clip.rotations[:, human.MIRROR] * np.array([[[1, 1, -1, -1]]], np.float32),
        clip.translation * _FLIP[None],
        clip.contacts[:, contacts.MIRROR],
        clip.offsets[human.MIRROR] * _FLIP[None],
        clip.valid,
    )


def vary_body(key: PRNGKeyArray, clip: Clip) -> Clip:
    """Play a human clip on random proportions, with its feet where they were above the floor."""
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
    return clip._replace(translation=after[:, 0].at[:, 1].add(lift + 0.01 + 0.015 * draw.normal()), offsets=offsets)


def _share(rotations: Array, parents: np.ndarray, children: np.ndarray, share: Array) -> Array:
    """Move a share of the children's rotation into their parents, leaving the product as it is."""
    moved = geometry.exp(share * geometry.log(rotations[:, children]))
    rotations = rotations.at[:, parents].set(geometry.multiply(rotations[:, parents], moved))
    return rotations.at[:, children].set(geometry.multiply(geometry.inverse(moved), rotations[:, children]))


def _symmetric(normal: Float[Array, "22 3"], signs: np.ndarray, *, asymmetry: float) -> Float[Array, "22 3"]:
    mirrored = normal[human.MIRROR] * signs[None]
    return (normal + mirrored + asymmetry * (normal - mirrored)) / np.sqrt(2)
