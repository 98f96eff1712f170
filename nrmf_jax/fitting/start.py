"""The motion from which a fit starts: a caller's own, or the prior's completion of the observations' guesses."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxlie import SO3
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import contacts, human
from nrmf_jax.body.kinematics import forward_kinematics, world_rotations
from nrmf_jax.body.motion import Motion
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.observation import FREE, Guess
from nrmf_jax.fitting.solve.problem import Anchor
from nrmf_jax.fitting.windows import Windows
from nrmf_jax.prior.initialiser import MIN_NOISE, UNPLACED_NOISE, Completion
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.prefilter import smooth
from nrmf_jax.programs import indexable, program

_FLIP = np.array([-1, 1, 1], np.float32)
_VAGUE = 0.1  # metres: the noise of the standing body from which a fit starts when no position is guessed
_DRIFT = 0.15  # the share by which travel is off when it follows from the steps alone
_NEAR_ROOT = 0.6  # what is left of a joint's say in the root's rotation, for each joint between them
_UPRIGHT = np.diag(np.array([1e-4, 3e-3, 1e-4], np.float32))  # square metres: settles what the points leave open


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Start:
    """A motion from which to start a fit, and how closely the result should keep to it.

    Attributes:
      motion: Finite, with the frames of the observations.
      joint_spread: The error to expect of its joints in metres, for all or for each. By default they are free.
      rotation_spread: Likewise, of its rotations in radians.
      joints: The positions to keep to, if they are not the motion's own.
      contacts: For a human, the probabilities that the knees, ankles, toes and wrists, left before right, are planted.
        Where they are NaN, and by default, the prior infers them.
    """

    motion: Motion
    joint_spread: Float[AnyArray, "#frames #joints"] = FREE
    rotation_spread: Float[AnyArray, "#frames #joints"] = FREE
    joints: Float[AnyArray, "frames joints 3"] | None = None
    contacts: Float[AnyArray, "frames 8"] | None = None


class Merged(NamedTuple):
    """The guesses of all observations as one. The fields are those of `Guess`, and None if no guess has them.

    Attributes:
      joints: Finite.
      precision: One over their variance per axis; zero where they are unknown.
      observed: From 0 to 1.
    """

    joints: Float[AnyArray, "frames joints 3"]
    precision: Float[AnyArray, "frames joints"]
    slack: Float[AnyArray, "frames joints"]
    bias: Float[AnyArray, "frames joints"]
    observed: Float[AnyArray, "frames joints"]
    orientations: Float[AnyArray, "frames joints 4"] | None
    rotations: Float[AnyArray, "frames joints 4"] | None
    rotation_spread: Float[AnyArray, "frames joints"] | None
    offsets: Float[AnyArray, "frames joints 3"] | None


def merge(guesses: Sequence[Guess], present: Bool[Array, " frames"], count: int) -> Merged:
    """Average the joints by their precisions, and take of the rest whatever comes first."""
    shape = (len(present), count)
    joints = jnp.zeros((*shape, 3))
    precision = slack = observed = jnp.zeros(shape)
    bias = jnp.full(shape, jnp.inf)
    for guess in guesses:
        for name, width in (("joints", 3), ("orientations", 4), ("rotations", 4)):
            if (given := getattr(guess, name)) is not None and np.shape(given) != (*shape, width):
                raise InputError(f"a first guess has {name} of shape {np.shape(given)}; give {(*shape, width)}")
        known = jnp.zeros(shape, bool)
        if guess.joints is not None:
            spread = jnp.broadcast_to(guess.spread, shape)
            known = jnp.isfinite(guess.joints).all(-1) & jnp.isfinite(spread)
            weight = known / jnp.where(known, spread, 1) ** 2
            precision += weight
            share = weight / jnp.where(precision > 0, precision, 1)
            joints += share[..., None] * (jnp.where(known[..., None], guess.joints, 0) - joints)
            slack += share * (jnp.where(known, jnp.broadcast_to(guess.slack, shape), 0) - slack)
            bias = jnp.minimum(bias, jnp.where(known, jnp.broadcast_to(guess.bias, shape), jnp.inf))
        if guess.orientations is not None:
            known |= jnp.isfinite(guess.orientations).all(-1)
        observed = jnp.maximum(observed, known if guess.observed is None else guess.observed)

    def first(name: str, *tail: int) -> Array | None:
        found = None
        for guess in reversed(guesses):
            if (given := getattr(guess, name)) is not None:
                given = jnp.broadcast_to(given, (*shape, *tail))
                found = given if found is None else _or(given, found)
        return found

    optional = first("orientations", 4), first("rotations", 4), first("rotation_spread"), first("offsets", 3)
    # What is guessed from joints that are off is off with them.
    stated = jnp.isfinite(bias) & present[:, None]
    bias = jnp.where(stated, bias, jnp.sum(bias, where=stated) / jnp.maximum(stated.sum(), 1))
    return Merged(joints, precision * present[:, None], slack, bias, observed * present[:, None], *optional)


def complete(
    prior: Prior,
    windows: Windows,
    joints: Float[AnyArray, "frames joints 3"],
    precision: Float[AnyArray, "frames joints"],
    floor: Float[AnyArray, ""],
    orientations: Float[AnyArray, "frames joints 4"] | None = None,
) -> Anchor:
    """The prior's motion through some finite joints of a padded clip at about its own rate. The floor may be NaN.

    That is its initialiser's, if it has one. Otherwise its mean pose is placed on the joints.
    """

    def in_window(valid: AnyArray, *arrays: AnyArray) -> tuple:
        return _complete(prior, valid, floor, *arrays)

    windows = with_evidence(windows, precision)
    rotations, rest = windows.each(in_window, joints, precision, orientations)
    anchors = Anchor(rotations, *rest)
    if orientations is not None and len(windows.frames) > 1:
        anchors = anchors._replace(joints=_end_to_end(anchors.joints, windows.frames, precision))
    anchor = windows.join(anchors)
    return anchor._replace(rotations=anchor.rotations.wxyz)


def with_evidence(windows: Windows, precision: Float[AnyArray, "frames joints"]) -> Windows:
    """The windows in which to ask the prior. In one where nothing is seen, the body waits where it was seen nearest."""
    if len(windows.frames) == 1:
        return windows
    frames, seen = windows.frames, indexable(precision).max(1) > 0
    distances = abs(np.arange(len(seen))[None] - frames[:, frames.shape[1] // 2, None]) + len(seen) * ~seen[None]
    empty = ~seen[frames].any(1, keepdims=True) & seen.any()
    return windows._replace(frames=frames + empty * (distances.argmin(1, keepdims=True) - frames))


def overrule(anchor: Anchor, guess: Merged) -> Anchor:
    """The prior's motion, with what the observations know better."""
    return anchor._replace(
        rotations=_or(guess.rotations, anchor.rotations),
        rotation_spread=_or(guess.rotation_spread, anchor.rotation_spread),
        joint_spread=jnp.maximum(anchor.joint_spread, guess.slack),
        offsets=_or(guess.offsets, anchor.offsets),
    )


def anchor_motion(
    skeleton: Skeleton, rotations: Array, translation: Array, *, joint_spread: AnyArray, rotation_spread: AnyArray
) -> Anchor:
    """An anchor at a finite motion, which leaves the contacts to the prior's heads."""
    joints = forward_kinematics(skeleton, rotations, translation)[0]
    touching = len(contacts.JOINTS) if human.is_human(skeleton) else 0
    return Anchor(
        rotations=rotations,
        rotation_spread=jnp.broadcast_to(rotation_spread, joints.shape[:2]),
        joints=joints,
        joint_spread=jnp.broadcast_to(joint_spread, joints.shape[:2]),
        offsets=jnp.broadcast_to(skeleton.offsets, joints.shape),
        contacts=jnp.full((len(joints), touching), jnp.nan),
        trunk_contacts=jnp.zeros((len(joints), len(contacts.TRUNK))),
        error=jnp.broadcast_to(joint_spread, joints.shape[:2]),
    )


def best_rotation(covariance: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 4"]:
    """Kabsch's rotation for the weighted sum of `outer(target, source)`. It leans towards none, and has no gradient."""
    u, _, vt = jnp.linalg.svd(jax.lax.stop_gradient(covariance) + jnp.broadcast_to(_UPRIGHT, covariance.shape))
    return geometry.normalize(geometry.from_matrix(u.at[..., 2].multiply(jnp.linalg.det(u @ vt)[..., None]) @ vt))


def say_in_root(parents: tuple[int, ...]) -> Float[np.ndarray, " joints"]:
    """How much each joint's place tells of the root's rotation."""
    return _NEAR_ROOT ** ancestry(parents).sum(1)


def _or(first: Array | None, otherwise: Array) -> Array:
    return otherwise if first is None else jnp.where(jnp.isnan(first), otherwise, first)


@program
def _end_to_end(
    joints: Float[Array, "windows size joints 3"], frames: Array, precision: Array
) -> Float[Array, "windows size joints 3"]:
    """If no position was seen, each window begins at the origin. Move it to where the one before has got."""
    rows, ahead = np.arange(len(frames) - 1), frames[1:, 0] - frames[:-1, 0]
    middle = (frames.shape[1] - ahead) // 2
    gaps = joints[rows, ahead + middle, 0] - joints[rows + 1, middle, 0]
    shifts = jnp.cumsum(jnp.pad(gaps, ((1, 0), (0, 0))), 0).at[:, 1].set(0)
    return joints + (precision.max() == 0) * shifts[:, None, None]


class Evidence(NamedTuple):
    """One window as the initialiser reads it: the arguments of `Initialiser.encode`, without a batch axis."""

    joints: Float[Array, "frames joints 3"]
    confidence: Float[Array, "frames joints"]
    noise: Float[Array, ""]
    floor: Float[Array, ""]
    valid: Bool[Array, " frames"]
    orientations: Float[Array, "frames joints 4"] | None


def read_evidence(
    prior: Prior, valid: Array, floor: Array, joints: Array, precision: Array, orientations: Array | None
) -> Evidence:
    """If no position is guessed, and the prior cannot do with orientations alone, a standing body takes their place."""
    rotations = _usual_pose(prior)[None]
    if orientations is not None:
        rotations = _orient(prior.skeleton.parents, jnp.tile(rotations, (len(valid), 1, 1)), orientations)
    standing = forward_kinematics(prior.skeleton, rotations, jnp.zeros((len(rotations), 3)))[0]
    standing = standing.at[..., 1].add(jnp.nan_to_num(floor) - standing[..., 1].min(1, keepdims=True))

    precision = precision * valid[:, None]
    stands = precision.max() == 0
    if orientations is not None:
        known = jnp.isfinite(orientations).all(-1, keepdims=True) & valid[:, None, None]
        orientations = known * geometry.normalize(jnp.where(known, orientations, 1))
        if prior.config.denoiser_width:
            stands &= ~known.any()
    joints = jnp.where(stands, standing, joints)
    precision = jnp.where(stands, valid[:, None] / _VAGUE**2, precision)
    best = jnp.where(precision.max() > 0, precision.max(), UNPLACED_NOISE**-2)
    return Evidence(joints, precision / best, jnp.maximum(best**-0.5, MIN_NOISE), floor, valid, orientations)


def as_anchor(guess: Completion) -> Anchor:
    """The initialiser's output for one clip, or for several."""
    touching = jax.nn.sigmoid(guess.contact_logits)
    limbs, trunk = jnp.split(touching, [len(contacts.JOINTS)], -1)
    return Anchor(
        rotations=guess.rotations,
        rotation_spread=guess.rotation_spread,
        joints=guess.joints,
        joint_spread=guess.joint_spread,
        offsets=jnp.broadcast_to(guess.offsets[..., None, :, :], guess.joints.shape),
        contacts=limbs,
        trunk_contacts=trunk if trunk.size else jnp.zeros((*limbs.shape[:-1], len(contacts.TRUNK))),
        error=guess.joint_spread,
    )


def _usual_pose(prior: Prior) -> Float[Array, "joints 4"]:
    return jnp.concatenate([geometry.identity((1,)), prior.statistics.mean_pose])


@program
def _complete(
    prior: Prior, valid: Array, floor: Array, joints: Array, precision: Array, orientations: Array | None
) -> tuple:
    evidence = read_evidence(prior, valid, floor, joints, precision, orientations)
    anchor = _place_pose(prior, evidence) if prior.initialiser is None else _ask_initialiser(prior, evidence)
    if orientations is not None:
        anchor = anchor._replace(rotations=_orient(prior.skeleton.parents, anchor.rotations, orientations))
    blind = jnp.max(precision * valid[:, None]) == 0
    travelled = jnp.cumsum(geometry.safe_norm(jnp.diff(anchor.joints[:, 0], axis=0, prepend=anchor.joints[:1, 0])))
    error = jnp.where(evidence.confidence.any(), FREE, anchor.error + _DRIFT * travelled[:, None])
    anchor = anchor._replace(
        joint_spread=jnp.where(blind, FREE, anchor.joint_spread), error=jnp.where(blind, error, anchor.error)
    )
    return SO3(anchor.rotations), anchor[1:]


def _orient(
    parents: tuple[int, ...], rotations: Float[Array, "frames joints 4"], orientations: Float[Array, "frames joints 4"]
) -> Float[Array, "frames joints 4"]:
    """Turn the joints that have an orientation to it, each with all below it. Without its own, the root only heads."""
    known = jnp.isfinite(orientations).all(-1, keepdims=True)
    world = world_rotations(parents, rotations)
    turns = geometry.multiply(jnp.where(known, orientations, world), geometry.inverse(world))
    mean = jnp.einsum("tj,tjab->tab", known[..., 0] * say_in_root(parents)[None], geometry.to_matrix(turns))
    heading = jnp.arctan2(mean[:, 0, 2] - mean[:, 2, 0], mean[:, 0, 0] + mean[:, 2, 2] + 1e-9)

    inherited = [jnp.where(known[:, 0], turns[:, 0], geometry.exp(heading[:, None] * jnp.array([[0.0, 1, 0]])))]
    for joint, parent in enumerate(parents[1:], 1):
        inherited.append(jnp.where(known[:, joint], turns[:, joint], inherited[parent]))
    world = geometry.multiply(jnp.stack(inherited, 1), world)
    return world.at[:, 1:].set(geometry.multiply(geometry.inverse(world[:, np.array(parents[1:])]), world[:, 1:]))


def _ask_initialiser(prior: Prior, evidence: Evidence) -> Anchor:
    """Average its guesses at the clip and at its mirror image, whose errors partly cancel."""
    assert prior.initialiser is not None
    image = evidence._replace(
        joints=_mirror_points(evidence.joints),
        confidence=evidence.confidence[:, human.MIRROR],
        orientations=None if evidence.orientations is None else _mirror_rotations(evidence.orientations),
    )
    both = as_anchor(prior.initialiser(*jax.tree.map(lambda *pair: jnp.stack(pair), evidence, image)))
    first, second = (Anchor(*(field[index] for field in both)) for index in range(2))
    second = second._replace(
        rotation_spread=second.rotation_spread[:, human.MIRROR],
        joints=_mirror_points(second.joints),
        joint_spread=second.joint_spread[:, human.MIRROR],
        offsets=_mirror_points(second.offsets),
        contacts=second.contacts[:, contacts.MIRROR],
        error=second.error[:, human.MIRROR],
    )
    mean = jax.tree.map(lambda a, b: (a + b) / 2, first, second)
    return mean._replace(rotations=geometry.slerp(first.rotations, _mirror_rotations(second.rotations), 0.5))


def _mirror_points(points: Float[Array, "frames 22 3"]) -> Float[Array, "frames 22 3"]:
    return points[:, human.MIRROR] * _FLIP[None, None]


def _mirror_rotations(rotations: Float[Array, "frames 22 4"]) -> Float[Array, "frames 22 4"]:
    return rotations[:, human.MIRROR] * np.array([[[1, 1, -1, -1]]], np.float32)


def _place_pose(prior: Prior, evidence: Evidence) -> Anchor:
    """Turn and move the usual pose onto the smoothed joints nearest the root."""
    joints, confidence, valid, rotations = evidence.joints, evidence.confidence, evidence.valid, _usual_pose(prior)
    usual = forward_kinematics(prior.skeleton, rotations, jnp.zeros(3))[0]
    mean = jnp.sum(confidence[..., None] * joints, 0, keepdims=True) / (confidence.sum(0)[None, :, None] + 1e-9)
    track = mean + smooth(joints - mean, 0.1 * confidence, valid, tension=0.01, ridge=1e-6)
    weights = confidence.mean(0) * say_in_root(prior.skeleton.parents)
    weights /= weights.sum()
    middle, centre = weights @ usual, weights @ track
    root = best_rotation(jnp.einsum("j,tja,jb->tab", weights, track - centre[:, None], usual - middle[None]))
    rotations = jnp.tile(rotations, (len(root), 1, 1)).at[:, 0].set(root)
    translation = centre - geometry.rotate(root, middle[None])
    return anchor_motion(prior.skeleton, rotations, translation, joint_spread=FREE, rotation_spread=1.0)
