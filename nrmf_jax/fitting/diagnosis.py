"""Whether a fit explains its input, and if not, the likely cause.

A solver converges on nonsense too, since its losses are robust and its noise is estimated. So the input is held to
what any body would show. The limits are far from real motion: a false alarm would stop a good fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import human
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.fitting.observation import counted_frames
from nrmf_jax.fitting.result import Status
from nrmf_jax.fitting.solve.problem import Path, Problem, Unknowns, pose
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.motion_features import STRIDE
from nrmf_jax.prior.motion_flow import Clips
from nrmf_jax.prior.temporal import blur
from nrmf_jax.programs import cond, program

_FAR_OFF = 0.3  # the share of points that may be farther off than their observation allows
DOUBTFUL, _STRETCH = 0.15, 3  # the share of them at which frames are doubtful, over so many frames to each side
_ODD = 1.9  # the factor by which a long bone may differ from its usual share of the body
_ELASTIC = 0.25  # of a span's length: points whose spans vary more than this are no body in any units
_SIZES = (0.36, 1.45)  # of a body beside the prior's: from an infant to a giant
_BACKWARDS = 0.04  # of the body's size, in metres: how far toes and knees may point backwards, on average
_KNEES_ALONE = 1.5  # what knees count for where there are no toes
_LEANING = 0.5  # the cosine of the trunk's mean tilt beyond which another axis may be up
_STEADY = 0.85  # the least length of the trunk's mean direction, if it is to suggest an axis
_WALK = 1.5  # metres: a body that lies, crawls or swims does not travel this far in the way that its chest faces
_OFF_FLOOR = 0.2  # metres: the hands of a body upside down, and the hips of one that lies, are nearer the floor
_FAR_BETTER = 0.5  # of the motion field's distance, once the body is stood upright
# Spans that rigs agree on, and that keep their length in any pose.
_SPANS = np.array(
    [
        *((joint, human.PARENTS[joint]) for joint in human.indices("knee", "ankle", "elbow", "wrist")),
        *zip(human.indices("shoulder"), human.indices("hip"), strict=True),
        human.indices("shoulder"),
    ]
).T


class Errors(NamedTuple):
    """How a fit compares with its observations in one window.

    Attributes:
      distances: Of each observation's points from the fit; NaN where they were not seen.
      far_off: The largest share of any observation's points that no right reading of the input could leave so far off.
      unexplained: Whether that is true of much of the window.
    """

    distances: list[Float[Array, "frames points"]]
    far_off: Float[Array, " frames"]
    unexplained: Bool[Array, ""]


@program
def measure_errors(
    skeleton: Skeleton, observations: tuple, unknowns: Unknowns, fps: Array, valid: Array, present: Array
) -> Errors:
    """Compare one window of a fit with these observations."""
    observations, (path, shared) = jax.lax.stop_gradient((observations, unknowns))
    body = pose(skeleton, path, shared.offsets, fps)
    distances, far_off, unexplained = [], jnp.zeros(len(valid)), jnp.zeros((), bool)
    for observation, own in zip(observations, shared.unknowns, strict=False):
        counted = (counted_frames(observation, valid) & present)[:, None]
        lengths, shares = (jnp.where(counted, each, jnp.nan) for each in observation.fit_errors(body, own))
        distances.append(lengths)
        far, seen = jnp.sum(shares > 1, 1), jnp.isfinite(shares).sum(1)
        nearby = blur(jnp.stack([far, seen], 1).astype(jnp.float32), valid, _STRETCH)
        far_off = jnp.maximum(far_off, nearby[:, 0] / (nearby[:, 1] + 1e-9))
        unexplained |= far.sum() > _FAR_OFF * seen.sum()
    return Errors(distances, far_off, unexplained)


def diagnose(
    prior: Prior,
    problem: Problem,
    guess: tuple[Float[AnyArray, "frames joints 3"], Float[AnyArray, "frames joints"]],
    unknowns: Unknowns,
    unexplained: Bool[Array, ""],
) -> Int[AnyArray, ""]:
    """The `Status` of one window, given the guessed joints and their precisions: 0 unless its input is wrong."""
    skeleton, valid = prior.skeleton, problem.valid
    path, offsets = unknowns[0], unknowns[1].offsets
    status, doubt, upright = _diagnose(skeleton, *guess, path, offsets, valid, problem.floor, unexplained)
    if prior.motion is None:
        return status
    return cond(doubt, lambda _: _judge_axis(prior, path, offsets, upright, valid), status)


@program
def is_mirrored(joints: Float[Array, "frames 22 3"], size: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether toes and knees point against the way that the hips' left and right say is forward. NaN is missing."""
    hips, knees, ankles, toes = (joints[:, human.indices(part)] for part in ("hip", "knee", "ankle", "foot"))
    forward = geometry.normalize(jnp.cross((hips[:, :1] - hips[:, 1:]).repeat(2, 1), hips - ankles))
    pointing, bent = (jnp.nanmean(jnp.sum(forward * x, -1)) for x in (toes - ankles, knees - (hips + ankles) / 2))
    return jnp.where(jnp.isnan(pointing), _KNEES_ALONE * bent, pointing + bent) < -_BACKWARDS * size


@program
def _diagnose(
    skeleton: Skeleton,
    guessed: Array,
    precision: Array,
    path: Path,
    offsets: Array,
    valid: Array,
    floor: Array,
    unexplained: Array,
) -> tuple[Int[Array, ""], Bool[Array, ""], Float[Array, "4"]]:
    """The status; whether the motion field should judge the up axis; and the turn that would stand the body up."""
    skeleton, guessed, path, offsets, floor = jax.lax.stop_gradient((skeleton, guessed, path, offsets, floor))
    guessed = jnp.where((precision > 0)[..., None] & valid[:, None, None], guessed, jnp.nan)
    size, misshapen, rigid = _proportions(skeleton, guessed)
    outsized = (size < _SIZES[0]) | (size > _SIZES[1])
    faults = [(Status.UNEXPLAINED, misshapen | (outsized & ~rigid)), (Status.WRONG_SIZE, outsized)]
    faults.append((Status.UNEXPLAINED, unexplained))
    doubt, upright = jnp.zeros((), bool), geometry.identity()
    if human.is_human(skeleton):
        wrong, doubt, upright = _check_axis(pose(skeleton, path, offsets, 1.0).joints, valid, floor)
        faults += [(Status.MIRRORED, is_mirrored(guessed, size)), (Status.WRONG_AXIS, wrong)]
    status = jnp.select([found for _, found in faults], [np.int32(code) for code, _ in faults], 0)
    return status, doubt & (status == 0), upright


def _proportions(skeleton: Skeleton, joints: Float[Array, "frames joints 3"]) -> tuple[Array, Array, Array]:
    """The joints' size beside the skeleton's (NaN if they do not tell), and whether they are misshapen, and rigid."""
    parents, is_human = skeleton.parents, human.is_human(skeleton)
    first, second = _SPANS if is_human else (np.arange(1, len(parents)), np.array(parents[1:]))
    rest = ancestry(parents)[:, 1:] @ skeleton.offsets[1:]
    usual = jnp.linalg.norm(rest[first] - rest[second], axis=-1) + 1e-9
    spans = jnp.linalg.norm(joints[:, first] - joints[:, second], axis=-1) / usual[None]
    ratios = jnp.nanmedian(spans, 0)
    rigid = jnp.nanmean(jnp.abs(spans / ratios[None] - 1)) < _ELASTIC
    ratios = jnp.where(usual >= (0 if is_human else jnp.median(usual)), ratios, jnp.nan)
    size = jnp.nanmedian(ratios)
    return size, jnp.sum(jnp.abs(jnp.log(ratios / size)) > np.log(_ODD)) > 1, rigid


def _check_axis(joints: Float[Array, "frames 22 3"], valid: Array, floor: Array) -> tuple[Array, Array, Array]:
    """If the trunk keeps to another axis than up: whether the body walks or hangs, or may not lie on the floor."""
    hips, shoulders = joints[:, human.indices("hip")], joints[:, human.indices("shoulder")]
    trunk = geometry.normalize(shoulders.mean(1) - hips.mean(1))
    forward = geometry.normalize(jnp.cross(hips[:, 0] - hips[:, 1], trunk))
    walks = jnp.sum(forward[1:] * jnp.diff(joints[:, 0], axis=0), where=valid[1:, None]) > _WALK
    trunk = jnp.mean(trunk, 0, where=valid[:, None])
    axis = jnp.argmax(jnp.abs(trunk))
    leans = (trunk[1] < _LEANING) & (jnp.abs(trunk[axis]) > _STEADY)
    hands = joints[:, human.indices("wrist"), 1].min(1) - joints[..., 1].min(1)
    hangs = (trunk[1] < -_STEADY) & (jnp.mean(hands, where=valid) > _OFF_FLOOR)
    lies = jnp.mean(jnp.abs(hips[..., 1].min(1) - floor), where=valid) < _OFF_FLOOR
    x, y, z = jnp.sign(trunk) * (np.arange(3) == axis)
    return leans & (walks | hangs), leans & ~lies, geometry.normalize(jnp.stack([1 + y, -z + (y < 0), 0 * y, x]))


@program
def _judge_axis(prior: Prior, path: Path, offsets: Array, upright: Float[Array, "4"], valid: Array) -> Int[Array, ""]:
    """`WRONG_AXIS` if the motion field finds the motion far more plausible once it is stood upright, and else 0."""
    prior, path, offsets = jax.lax.stop_gradient((prior, path, offsets))
    turns, field = jnp.stack([geometry.identity(), upright])[:, None], prior.motion_prior()
    rotations = jnp.tile(path.rotations.wxyz, (2, 1, 1, 1))
    rotations = rotations.at[:, :, 0].set(geometry.multiply(turns, rotations[:, :, 0]))
    skeleton = prior.skeleton.with_offsets(jnp.tile(jnp.pad(offsets, ((1, 0), (0, 0))), (2, 1, 1)))
    translation = geometry.rotate(turns, path.translation[None])
    clips = Clips(skeleton, rotations, translation, jnp.full(2, jnp.nan), jnp.tile(valid, (2, 1)))
    distance = field.judge(clips.features(prior.statistics.mean_pose)).distance
    given, stood = jnp.mean(distance, 1, where=clips.valid[:, ::STRIDE])
    return np.int32(Status.WRONG_AXIS) * ((given > field.tolerance) & (stood < _FAR_BETTER * given))
