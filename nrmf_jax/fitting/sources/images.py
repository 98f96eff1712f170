"""A detector's keypoints in the images of one or more cameras."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import human, keypoints
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.noise import estimate_noise, roughness
from nrmf_jax.fitting.observation import FREE, Guess, Observation, Posed, Round, geman_mcclure, replace, safe_sqrt
from nrmf_jax.fitting.shapes import Shape
from nrmf_jax.fitting.sources.keypoints import held_joints, locate
from nrmf_jax.fitting.views import Views, agree, solve_by_cofactors
from nrmf_jax.fitting.weights import VIDEO, Solver
from nrmf_jax.optim import Curvature, solve_banded
from nrmf_jax.prior.lifter import JOINTS
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.temporal import difference_bands
from nrmf_jax.sharding import varying_like

TRUNK = human.indices("hip", "shoulder")
_WILD, _WILD_SHAPE = 4.0, 8.0  # spreads beyond which a keypoint, or a lifted joint, soon stops counting
_JITTER = 0.015  # metres at the person's distance, where the keypoints cannot tell
# Of the fit's lasting error, from `python -m benchmarks.doubt --parts kinds`: its share of what the lifter expects of
# itself, and with one camera its share of the person's distance.
_KEPT, _DEPTH_ERROR = 0.6, 0.007
ROUGHNESS = 0.03  # metres: the noise level at which the initialiser reads a rough body
_FAR_OFF = 0.1  # metres by which no right keypoint misses a fit
_RAY, _BEND = 0.02, 0.006  # metres: how far a ray misses its keypoint, and the trunk's change of step per frame
_TENSION, _RIDGE = 0.003, 0.03  # keep a path straight, as a share of the above, and in place where nobody is seen
_LOSS_SCALES = (0.15, 0.1, 0.06)  # metres beyond which a ray is discounted, in each round of reweighting
_TRUST = 0.7  # of the lifted body beside its own spreads, since its errors last
_HALF_SURE = 0.25  # the confidence under which a keypoint may be anywhere without alarm
_CLOSEST = 0.5  # metres from a camera to a person


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Images(Observation):
    """Keypoints in images, and the lifted body that settles what they leave open: facing, and each limb's depth.

    Attributes:
      focal: Of each view, in pixels.
      noise: Of a confident keypoint in each view, as an angle; NaN to estimate it.
      detector: Where it puts the keypoints, and how surely.
      trust: A factor on the weight of the lifted body.
      weights: One over the noise of each keypoint, for one round.
    """

    per_frame: ClassVar = ("views", "shape")
    default_weights: ClassVar = VIDEO
    default_solver: ClassVar = Solver(rounds=2)
    heavy_tailed: ClassVar = True
    views: Views
    shape: Shape
    focal: Float[AnyArray, " views"]
    noise: Float[AnyArray, " views"]
    detector: keypoints.Detector = keypoints.USUAL
    trust: Float[AnyArray, ""] = 1.0
    weights: Float[AnyArray, "frames views 25"] = None

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames points 3"]:
        projected = self.views.project(locate(body, self.detector.places))[0]
        errors = (projected - self.views.image) * self.weights[..., None]
        # Where a second camera sees the person, depth is measured and the lifter has little to add.
        doubt = jnp.maximum(self.views.present.sum(1, keepdims=True), 1) ** 2
        misshapen = body.joints - body.joints[:, TRUNK].mean(1, keepdims=True) - self.shape.points[:, :JOINTS]
        sight = self.shape.sight[:, :JOINTS]
        misshapen -= sight * sum(jnp.split(sight * misshapen, 3, -1))  # jaxlib 0.10 miscompiles `jnp.sum` here
        misshapen *= (_TRUST * self.trust * safe_sqrt(self.shape.precision[:, :JOINTS]) / doubt)[..., None]
        return jnp.concatenate([misshapen, jnp.pad(errors.reshape(len(errors), -1, 2), ((0, 0), (0, 0), (0, 1)))], 1)

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return geman_mcclure(squares, np.where(np.arange(squares.shape[1]) < JOINTS, _WILD_SHAPE, _WILD)[None])

    def validated(self, prior: Prior) -> Self:
        human.check_human(prior.skeleton, "keypoints")
        return self

    def downsampled(self, bins: Bins) -> Self:
        extrinsics, image, confidence = self.views
        frames, shape = len(image), (len(bins.nearest), *confidence.shape[1:])
        image, confidence = bins.average(image.reshape(frames, -1, 2), confidence.reshape(frames, -1), wild=0.01)
        views = Views(bins.at_middles(extrinsics), image.reshape(*shape, 2), confidence.reshape(shape) / bins.stride)
        points, precision = bins.average(self.shape.points, self.shape.precision, wild=_FAR_OFF)
        lifted = Shape(points, precision / bins.stride, self.shape.sight[bins.nearest])
        return replace(self, views=views, shape=lifted, noise=self.noise / bins.stride**0.5)

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        views = self.views._replace(confidence=self.views.confidence * now.present[:, None, None])
        if now.body is None:
            joints = rough_joints(views, self.shape, now.valid)
        else:
            views, joints = agree(views, locate(now.body, self.detector.places)), now.body.joints
        depth = jnp.maximum(views.project(joints[:, TRUNK])[1].mean(-1), _CLOSEST)
        flat = (len(joints), -1)
        rough = roughness(views.image.reshape(*flat, 2), views.confidence.reshape(flat))
        found = estimate_noise(rough * jnp.repeat(depth, len(keypoints.NAMES), 1)[2:-2, :, None], default=_JITTER)
        jitter = jnp.where(jnp.isnan(self.noise)[None], found, jnp.nan_to_num(self.noise)[None] * depth)
        noise = jnp.hypot(jitter[..., None], self.detector.spreads[None, None])
        spread = jnp.where(self.shape.precision[:, :JOINTS] > 0, ROUGHNESS, jnp.inf)
        ready = replace(self, views=views, weights=safe_sqrt(views.confidence) * depth[..., None] / noise)
        seeing = (views.confidence > 0).any(2).sum(1)
        bias = _bias(self.shape, depth.min(1), seeing)
        observed = held_joints((views.confidence > 0).any(1))
        return ready, Guess(joints=joints, spread=spread, slack=FREE, bias=bias, observed=observed)

    def fit_errors(self, body: Posed, unknowns: Any) -> tuple[Array, Array]:
        points = locate(body, self.detector.places)
        pixels = geometry.safe_norm(self.views.project(points)[0] - self.views.image) * self.focal[None, :, None]
        shares = self.views.misses(points) / jnp.maximum(_FAR_OFF, _WILD * self.detector.spreads[None, None])
        pixels = jnp.where(self.views.confidence > 0, pixels, jnp.nan)
        shares = jnp.where(self.views.confidence >= _HALF_SURE, shares, jnp.nan)
        return pixels.reshape(len(points), -1), shares.reshape(len(points), -1)


def rough_joints(views: Views, shape: Shape, valid: Array) -> Float[Array, "frames 22 3"]:
    """A lifted body put on the rays. With several cameras this is a triangulation that survives gaps in some."""
    points, precision = shape.points[:, JOINTS:], jnp.maximum(_TRUST**2 * shape.precision[:, JOINTS:], 1)
    path = _place(views, points, precision, valid)[:, None]
    found = placed = points + path
    for scale in _LOSS_SCALES:
        a, b = views.normal_equations(views.confidence / _RAY**2 / (1 + (views.misses(found) / scale) ** 2) ** 2)
        matrix = a + precision[..., None, None] * jnp.eye(3)[None, None]
        found = placed + solve_by_cofactors(matrix, b - (a @ placed[..., None])[..., 0])
    # Joints that are no keypoints follow the nearest ones that are.
    at_joints = np.flatnonzero(keypoints.AT_JOINTS)
    shares = (geometry.safe_norm(shape.points[:, :JOINTS, None] - points[:, None, at_joints]) + 1e-3) ** -3
    return shape.points[:, :JOINTS] + path + (shares / shares.sum(-1, keepdims=True)) @ (found - placed)[:, at_joints]


def _place(views: Views, points: Array, precision: Array, valid: Array) -> Float[Array, "frames 3"]:
    """The smooth path along which a shape lies nearest to the rays."""
    frames, first = len(points), views.confidence * views.present[..., None] / (_RAY**2 + 1 / precision[:, None])
    smoothness = difference_bands([jnp.full(frames, _RIDGE), _TENSION * valid[1:] / _BEND**2, valid[2:] / _BEND**2])
    bands = jnp.stack(smoothness, 1)[..., None, None] * jnp.eye(3)

    def reweigh(weights: Array, _: None) -> tuple[Array, Array]:
        a, b = views.normal_equations(weights)
        matrix = Curvature(bands.at[:, 0].add(a.sum(1)), jnp.zeros((frames, 0, 3)), jnp.zeros((0, 0)))
        path = solve_banded(matrix, (b - (a @ points[..., None])[..., 0]).sum(1), jnp.zeros(0))[0]
        return first / (1 + (views.misses(points + path[:, None]) / _FAR_OFF) ** 2), path

    return jax.lax.scan(reweigh, varying_like(first, points, valid), length=len(_LOSS_SCALES))[1][-1]


def _bias(shape: Shape, distance: Float[Array, " frames"], cameras: Int[Array, " frames"]) -> Float[Array, "frames 22"]:
    """The lasting error of joints that so many cameras see from this distance."""
    across = 1 / (shape.precision[:, :JOINTS] + 1)
    along = across / (1 - jnp.sum(shape.sight[:, :JOINTS] ** 2, -1) + 1e-3) ** 2
    alone = (cameras <= 1)[:, None]
    return jnp.sqrt(_KEPT**2 * (2 * across + alone * along) + alone * (_DEPTH_ERROR * distance[:, None]) ** 2)
