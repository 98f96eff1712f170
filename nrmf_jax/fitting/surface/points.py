"""Fitting to point clouds: HuMoR's one-way Chamfer term with bisquare weights."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from nrmf_jax.body import human
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core import windows
from nrmf_jax.fitting.core.observation import Observation, Posed
from nrmf_jax.fitting.core.problem import FOLLOWING, Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.joints import Floor
from nrmf_jax.fitting.surface import common
from nrmf_jax.fitting.surface.cloud_start import search_joints
from nrmf_jax.fitting.surface.skin import BETAS, Skin, sample_skin, transforms
from nrmf_jax.prior.model import Prior

WEIGHTS = FOLLOWING._replace(
    offsets=200.0,
    joint_acceleration=3e4,
    rotation_velocity=30.0,
    pose_field=20.0,
    velocity_field=0.3,
    acceleration_field=0.3,
)
POINTS = 192  # of each frame, drawn at random
_FEWEST = 16
_STEPS = 4
# Each round's least noise in metres, which sets the bisquare's cut-off; the weight of points, whose errors are far from
# independent; and the stiffness of the shape per frame. A shape that is let go early swells to meet wrong matches.
_ROUNDS = ((0.06, 1.0, 10.0), (0.04, 0.7, 1.0), (0.02, 0.25, 1.0))
_SETTLED = 0.02
_TUKEY, _MAD = 4.685, 1.4826
_PATCH = 0.03  # the radius of skin that a sample stands for
_BEHIND = 0.15  # metres added to the distance to skin that faces away from the sensor
_REACH = 0.12  # a joint is seen if a point lies this near the skin that it carries
_TRUNK = human.indices("pelvis", "hip", "spine1", "spine2", "spine3", "neck", "collar", "shoulder")
_CHILDREN = np.equal.outer(human.PARENTS, np.arange(22))


@dataclasses.dataclass(frozen=True)
class PointFit:
    """The result of `fit_points`.

    Attributes:
      motion: The best motion found, on the estimated proportions. Finite even if the fit did not converge.
      converged: Whether more steps would have changed little.
      betas: The body's shape: `body.vertices(motion, betas=betas)` is the fitted surface.
      residual: The median distance from the points to the surface, in metres.
    """

    motion: Motion
    converged: bool
    betas: Float[np.ndarray, " betas"]
    residual: float


class _Matches(NamedTuple):
    samples: Int[Array, "frames points"]
    slopes: Float[Array, "frames points 3"]  # unit vectors along which each distance grows
    distances: Float[Array, "frames points"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Points(Observation):
    """Finite points on the body's surface, each matched anew at every step. Its unknowns are the body's betas.

    Attributes:
      weights: One over the noise; zero for padding.
      sensor: Where the points were seen from, or NaN if from all sides.
      betas: Their first values.
      firmness: The weight that keeps them near zero.
    """

    per_frame: ClassVar = ("positions", "weights")
    positions: Float[Array | np.ndarray, "frames points 3"]
    weights: Float[Array | np.ndarray, "frames points"]
    sensor: Float[Array | np.ndarray, "3"]
    skin: Skin
    betas: Float[ArrayLike, " betas"]
    firmness: float

    def unknowns(self) -> Float[Array, " betas"]:
        return jnp.asarray(self.betas)

    def residuals(self, body: Posed, unknowns: Array) -> Float[Array, "frames points 1"]:
        rest, pivots = self.skin.rest(unknowns, body.offsets)
        maps = transforms(body, pivots)
        held_rest, held_maps = jax.lax.stop_gradient((rest, maps))
        found = self.match(held_rest, held_maps)

        # The distance as a function that is linear in the maps and in the rest shape, with the right value and slope.
        # Its Jacobian is then one matrix product a frame, and no vertex is ever differentiated.
        shares = jnp.asarray(self.skin.model.weights)[found.samples]
        homogeneous = jnp.pad(held_rest, ((0, 0), (0, 1)), constant_values=1)[found.samples]
        levers = jnp.einsum("tpj,tpa,tpb->tpjab", shares, found.slopes, homogeneous).reshape(*shares.shape[:2], -1)
        posing = jnp.einsum("tpc,tc->tp", levers, (maps - held_maps).reshape(len(maps), -1))
        x, y, z = jnp.einsum("tpj,tjab,tpa->btp", shares, held_maps[..., :3], found.slopes)
        dx, dy, dz = (change[found.samples] for change in (rest - held_rest).T)
        return ((found.distances + posing + x * dx + y * dy + z * dz) * self.weights)[..., None]

    def match(self, rest: Float[Array, "samples 3"], maps: Float[Array, "frames 22 3 4"]) -> _Matches:
        """The nearest sample of skin to each point."""
        blended = jnp.einsum("vj,tjab->abtv", self.skin.model.weights, maps)
        vertices = blended[:, 3] + sum(blended[:, b] * rest[None, None, :, b] for b in range(3))
        normals = sum(blended[:, b] * self.skin.normals[None, None, :, b] for b in range(3))
        towards = self.sensor[:, None, None] - vertices
        away = jnp.sum(normals * towards, 0) < -0.15 * jnp.linalg.norm(towards, axis=0)
        squares = sum((self.positions[:, :, None, a] - vertices[a][:, None]) ** 2 for a in range(3))
        samples = jnp.argmin(squares + _BEHIND**2 * away[:, None], -1)

        vertices, normals = (jnp.take_along_axis(each, samples[None], 2) for each in (vertices, normals))
        miss = vertices - jnp.moveaxis(self.positions, -1, 0)
        across = jnp.sum(miss * normals, 0)
        # A sample stands for the patch around it, so only what lies beyond that patch counts along the surface.
        along = miss - across[None] * normals
        apart = jnp.linalg.norm(along, axis=0) + 1e-9
        beyond = jnp.maximum(apart - _PATCH, 0)
        distances = jnp.sqrt(across**2 + beyond**2 + 1e-12)
        slopes = (across[None] * normals + (beyond / apart)[None] * along) / distances[None]
        return _Matches(samples, jnp.moveaxis(slopes, 0, -1), distances)

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return _TUKEY**2 / 6 * (1 - jnp.maximum(1 - squares / _TUKEY**2, 0) ** 3)

    def regularisers(self, offsets: Array, unknowns: Array) -> Float[Array, " n"]:
        lopsided = offsets - offsets[human.MIRROR] * np.asarray([[-1, 1, 1]], np.float32)
        return self.firmness**0.5 * jnp.concatenate([unknowns, lopsided.ravel() / 0.01])


@in_float32
def fit_points(
    prior: Prior,
    body: BodyModel,
    clouds: Sequence[Float[ArrayLike, "_ 3"]] | Float[ArrayLike, "frames points 3"],
    *,
    fps: float = 30.0,
    sensor: Float[ArrayLike, "3"] | None = None,
    joints: Float[ArrayLike, "frames 22 3"] | None = None,
    noise: float | None = None,
    floor: Floor = "estimate",
) -> PointFit:
    """Fit motion and a body's shape to point clouds of one person. Not for use under `jit`.

    Args:
      prior: From `load_prior`.
      body: From `load_body`.
      clouds: Any number of points for each frame, in metres with Y up. Points with NaN are left out.
      fps: Their frame rate, which the result keeps.
      sensor: Where the one camera stood, or None for clouds from all sides.
      joints: Rough joints to start from, NaN where unknown. Without them the person must be on their feet or seated.
      noise: The standard deviation of the points about the skin, in metres. By default it is estimated.
      floor: The height of a level floor, "estimate", or None.

    Raises:
      InputError: A shape or option is wrong, or no frame has enough points.
    """
    return fit_weighted(prior, WEIGHTS, body, clouds, fps=fps, sensor=sensor, joints=joints, noise=noise, floor=floor)


def fit_weighted(
    prior: Prior, weights: Weights, body: BodyModel, clouds: Any, *, fps: float, sensor: ArrayLike | None = None,
    joints: ArrayLike | None = None, noise: float | None = None, floor: Floor = "estimate",
) -> PointFit:  # fmt: skip
    """`fit_points` with other weights."""
    common.check_options(prior, fps, noise, floor)
    frames = list(clouds)
    timeline = Timeline.plan(max(len(frames), 1), fps, prior.config.fps)
    points, present = _draw(frames, timeline)
    if sensor is not None and (np.shape(sensor) != (3,) or not np.isfinite(sensor).all()):
        raise InputError(f"the sensor is {sensor}; give its position as three numbers")
    origin = np.median(points[present], 0)
    points, eye = np.asarray(points - origin, np.float32), None if sensor is None else np.asarray(sensor) - origin
    skin = sample_skin(body)

    if joints is None:
        keys = np.flatnonzero(present.any(1))
        keys, rough = keys[:: 1 + (len(keys) > 0.7 * len(points))], np.full((len(points), 22, 3), np.nan)
        rough[keys] = search_joints(skin, points[keys], keys / timeline.working_fps, eye)
    elif np.shape(joints) != (len(frames), 22, 3):
        raise InputError(f"the joints have shape {np.shape(joints)}; give ({len(frames)}, 22, 3)")
    else:
        rough = np.asarray(joints)[np.round(np.arange(len(points)) * timeline.stride).astype(int)] - origin
    seen = np.isfinite(rough).all(-1)
    if not seen.any():
        raise InputError("every joint to start from is missing; give at least one, or none")
    height = np.nan if isinstance(floor, str) else common.find_floor(floor, origin, rough, seen)
    anchor: Any = common.guess(prior, rough, 1.0 * seen, noise=0.06, floor=height)
    anchor = anchor._replace(joint_spread=np.full_like(anchor.joint_spread, np.inf))

    eye = np.asarray(np.full(3, np.nan) if eye is None else eye, np.float32)
    cloud, scatter = Points(points, present, eye, skin, np.zeros(BETAS, np.float32), 1.0), 0.0
    for least, trust, stiffness in _ROUNDS:
        level, firmness = (
            max(least, scatter if noise is None else noise),
            stiffness * min(len(points), windows.SIZES[-1]),
        )
        cloud = dataclasses.replace(cloud, weights=np.asarray(present / level, np.float32), firmness=firmness)
        stage = weights._replace(data=trust * weights.data, offsets=firmness * weights.offsets)
        stages = stage._replace(leniency=1.5 * stage.leniency), stage
        options = {"fps": timeline.working_fps, "floor": height, "steps": _STEPS}
        motion, converged, betas = common.refine(prior, cloud, anchor, stages, **options)
        cloud = dataclasses.replace(cloud, betas=betas)
        distances, seen, fitted = _inspect(cloud, motion)
        # Matching anew makes the energy rough, so a fit has also converged once a whole round hardly moves it.
        converged = converged or np.linalg.norm(fitted - anchor.joints, axis=-1)[seen].mean() < _SETTLED
        scatter = _MAD * float(np.median(distances[present]))
        height = common.find_floor(floor, origin, fitted, seen)
        if least != _ROUNDS[-1][0]:
            anchor = common.guess_again(
                prior, motion, seen, noise=least / 2, floor=height, afresh=least == _ROUNDS[0][0]
            )

    motion = jax.device_get(timeline.restore(motion))
    motion = dataclasses.replace(motion, translation=motion.translation + origin)
    return PointFit(motion, bool(converged), betas, scatter / _MAD)


def _draw(
    clouds: list, timeline: Timeline
) -> tuple[Float[np.ndarray, "frames points 3"], Bool[np.ndarray, "frames points"]]:
    """`POINTS` points of the frame nearest to each working frame. Those of a smaller cloud repeat and count once."""
    points, present = np.zeros((timeline.working_frames, POINTS, 3)), np.zeros((timeline.working_frames, POINTS), bool)
    rng = np.random.default_rng(0)
    for index, time in enumerate(np.arange(len(points) if clouds else 0) * timeline.stride):
        if timeline.stride < 1 and abs(time - round(time)) > 1e-6:
            continue
        cloud = np.asarray(clouds[round(time)], float)
        if cloud.size and (cloud.ndim != 2 or cloud.shape[1] != 3):
            raise InputError(f"the cloud of frame {round(time)} has shape {cloud.shape}; give (points, 3)")
        cloud = cloud[np.isfinite(cloud).all(-1)] if cloud.size else cloud
        if len(cloud) >= _FEWEST:
            points[index] = cloud[np.resize(rng.permutation(len(cloud)), POINTS)]
            present[index, : len(cloud)] = True
    if not present.any():
        raise InputError(f"no frame has {_FEWEST} points; check the clouds or the mask")
    return points, present


def _inspect(cloud: Points, motion: Motion) -> tuple[np.ndarray, Bool[np.ndarray, "frames 22"], np.ndarray]:
    """Each point's distance from the skin, the joints that the points hold in place, and all joints."""
    count = len(cloud.positions)
    blocks = np.minimum(np.arange(-(-count // 32) * 32), count - 1).reshape(-1, 32)
    results = [
        _match_block(
            dataclasses.replace(cloud, positions=cloud.positions[block], weights=cloud.weights[block]),
            Motion(motion.skeleton, motion.rotations[block], motion.translation[block], 1.0),
        )
        for block in blocks
    ]
    samples, distances, joints = (np.concatenate(part)[:count] for part in zip(*results, strict=True))
    near = (distances < _REACH) & (cloud.weights > 0)
    support = np.einsum("tp,tpj->tj", near, cloud.skin.model.weights[samples])
    # Points on a bone hold both its ends, and the trunk is seen as a whole.
    seen = support + support[:, np.maximum(human.PARENTS, 0)] * (_CHILDREN.sum(0) <= 1)[list(human.PARENTS)] >= 2
    seen[:, _TRUNK] = near.any(1, keepdims=True)
    return distances, seen, joints


@jax.jit
def _match_block(cloud: Points, motion: Motion) -> tuple[Array, Array, Array]:
    joints, orientations = forward_kinematics(motion.skeleton, motion.rotations, motion.translation)
    offsets = jnp.asarray(motion.skeleton.offsets)
    rest, pivots = cloud.skin.rest(cloud.unknowns(), offsets)
    found = cloud.match(rest, transforms(Posed(joints, orientations, jnp.asarray(motion.rotations), offsets), pivots))
    return found.samples, found.distances, joints
