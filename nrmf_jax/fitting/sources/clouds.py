"""Point clouds of the skin: HuMoR's one-way Chamfer term with bisquare weights (NRMF, Eq. 46)."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import human
from nrmf_jax.body.surface import BETAS, Surface
from nrmf_jax.fitting.noise import estimate_noise
from nrmf_jax.fitting.observation import FREE, Guess, Observation, Posed, Round, guess_from_fit, replace
from nrmf_jax.fitting.result import Fit
from nrmf_jax.fitting.sources.body_shape import BodyShape
from nrmf_jax.fitting.weights import CLOUDS, Solver
from nrmf_jax.prior.model import Prior

# For each round: the least noise in metres, which sets the bisquare's cut-off; the weight of points, whose errors are
# far from independent; and the stiffness of the shape per frame. A shape that is let go early swells to wrong matches.
_ROUNDS = np.array([(0.06, 1.0, 10.0), (0.04, 0.7, 1.0), (0.02, 0.25, 1.0)], np.float32)
_TUKEY = 4.685  # noise levels: the bisquare's usual cut-off
_PATCH = 0.03  # metres: the radius of skin that a sample stands for
_BEHIND, _AWAY = 0.15, -0.15  # metres added to the distance to skin that faces away from the sensor, by this cosine
_REACH, _SUPPORT = 0.12, 2.0  # a joint is seen if so many points lie within these metres of the skin that it carries
_ALLOWED = 0.1  # metres from the skin: more than any clothes
_LOPSIDED = 0.01  # metres by which the two sides' bones may differ
# Metres by which joints are off on average. Most are nearer, but now and then a limb is matched to the wrong points.
_BIAS = human.per_joint(0.04, ankle=0.05, foot=0.05, elbow=0.06, wrist=0.1)
_TRUNK = human.indices("pelvis", "hip", "spine1", "spine2", "spine3", "neck", "collar", "shoulder")
_ONLY_CHILD = np.bincount(human.PARENTS[1:], minlength=22)[list(human.PARENTS)] <= 1


class _Matches(NamedTuple):
    samples: Int[Array, "frames points"]
    slopes: Float[Array, "frames points 3"]  # unit vectors along which each distance grows
    distances: Float[Array, "frames points"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clouds(Observation):
    """Finite points on the body's surface, each matched anew at every step. Its unknowns are the body's betas.

    Attributes:
      counted: False for padding.
      joints: Rough joints to start from, NaN where unknown.
      sensor: Where the points were seen from, or NaN if from all sides.
      noise: Of the points about the skin, in metres, or NaN to estimate it.
      shape: Ties the bones to the betas; None leaves them free.
      stage: The noise level, the weight of points and the stiffness of the shape in this round.
    """

    per_frame: ClassVar = ("positions", "counted", "joints")
    world_points: ClassVar = ("positions", "joints", "sensor")
    default_weights: ClassVar = CLOUDS
    default_solver: ClassVar = Solver(rounds=len(_ROUNDS), step_tolerance=0.02)  # matching anew makes the energy rough
    heavy_tailed: ClassVar = True
    positions: Float[AnyArray, "frames points 3"]
    counted: Bool[AnyArray, "frames points"]
    joints: Float[AnyArray, "frames 22 3"]
    sensor: Float[AnyArray, "3"]
    noise: Float[AnyArray, ""]
    skin: Surface
    shape: BodyShape | None
    stage: Float[AnyArray, "3"] = dataclasses.field(default_factory=_ROUNDS[0].copy)

    def unknowns(self) -> Float[AnyArray, " betas"]:
        return np.zeros(min(BETAS, self.skin.model.num_betas), np.float32)

    def residuals(self, body: Posed, unknowns: Array) -> Float[Array, "frames points 1"]:
        rest, maps = self._pose_skin(body, unknowns)
        held_rest, held_maps = jax.lax.stop_gradient((rest, maps))
        found = self._match(held_rest, held_maps)

        # The distance as a function that is linear in the maps and in the rest shape, with the right value and slope.
        # Its Jacobian is then one matrix product a frame, and no vertex is ever differentiated.
        shares = jnp.asarray(self.skin.model.weights)[found.samples]
        homogeneous = jnp.pad(held_rest, ((0, 0), (0, 1)), constant_values=1)[found.samples]
        levers = jnp.einsum("tpj,tpa,tpb->tpjab", shares, found.slopes, homogeneous).reshape(*shares.shape[:2], -1)
        posing = jnp.einsum("tpc,tc->tp", levers, (maps - held_maps).reshape(len(maps), -1))
        x, y, z = jnp.einsum("tpj,tjab,tpa->btp", shares, held_maps[..., :3], found.slopes)
        dx, dy, dz = (change[found.samples] for change in (rest - held_rest).T)
        return ((found.distances + posing + x * dx + y * dy + z * dz) * self.counted / self.stage[0])[..., None]

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return self.stage[1] * _TUKEY**2 / 6 * (1 - jnp.maximum(1 - squares / _TUKEY**2, 0) ** 3)

    def regularisers(self, offsets: Array, unknowns: Array) -> Float[Array, " n"]:
        lopsided = offsets - offsets[human.MIRROR] * np.array([[-1, 1, 1]], np.float32)
        own = self.stage[2] ** 0.5 * jnp.concatenate([unknowns, lopsided.ravel() / _LOPSIDED])
        return own if self.shape is None else jnp.concatenate([own, self.shape.regularisers(offsets, unknowns)])

    def add_to_result(self, result: Fit, index: int) -> Fit:
        if result.betas is not None:
            return result
        betas, motion = result.unknowns[index], result.motion
        if self.shape is not None:
            motion = dataclasses.replace(motion, skeleton=motion.skeleton.with_offsets(self.shape.offsets(betas)))
        return dataclasses.replace(result, motion=motion, betas=betas)

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        least, trust, stiffness = jnp.asarray(_ROUNDS)[jnp.minimum(now.number, len(_ROUNDS) - 1)]
        guess = Guess(joints=self.joints, spread=least, slack=FREE)
        scatter = jnp.zeros(())
        if now.body is not None:
            samples, _, distances = self._match(*jax.lax.stop_gradient(self._pose_skin(now.body, now.unknowns)))
            counted = self.counted & now.present[:, None]
            scatter = estimate_noise(jnp.where(counted, distances, jnp.nan), default=0.0)
            near = counted & (distances < _REACH)
            # Points on a bone hold both its ends, and the trunk is seen as a whole.
            support = jnp.einsum("tp,tpj->tj", near * 1.0, jnp.asarray(self.skin.model.weights)[samples])
            seen = support + support[:, np.maximum(human.PARENTS, 0)] * _ONLY_CHILD[None] >= _SUPPORT
            guess = guess_from_fit(
                now.body, seen.at[:, _TRUNK].set(near.any(1, keepdims=True)), 0.75 * least, bias=_BIAS
            )
            # After the first round all rotations are guessed anew, which frees limbs that twisted into a local minimum.
            assert guess.rotations is not None
            guess = replace(guess, rotations=jnp.where(now.number == 1, jnp.nan, guess.rotations))
        level = jnp.maximum(least, jnp.where(jnp.isnan(self.noise), scatter, self.noise))
        return replace(self, stage=jnp.stack([level, trust, stiffness * now.valid.sum()])), guess

    def fit_errors(self, body: Posed, unknowns: Array) -> tuple[Array, Array]:
        distances = jnp.where(self.counted, self._match(*self._pose_skin(body, unknowns)).distances, jnp.nan)
        return distances, distances / _ALLOWED

    def _pose_skin(self, body: Posed, betas: Array) -> tuple[Float[Array, "samples 3"], Float[Array, "frames 22 3 4"]]:
        """The skin in the T-pose, and the affine map from there to the world of the flesh that each joint carries."""
        rest, pivots = self.skin.rest(betas, body.offsets)
        shifts = body.joints - geometry.rotate(body.orientations, pivots[None])
        return rest, jnp.concatenate([geometry.to_matrix(body.orientations), shifts[..., None]], -1)

    def _match(self, rest: Float[Array, "samples 3"], maps: Float[Array, "frames 22 3 4"]) -> _Matches:
        """The nearest sample of skin to each point."""
        blended = jnp.einsum("vj,tjab->abtv", self.skin.model.weights, maps)
        vertices = blended[:, 3] + sum(blended[:, b] * rest[None, None, :, b] for b in range(3))
        normals = sum(blended[:, b] * self.skin.normals[None, None, :, b] for b in range(3))
        towards = self.sensor[:, None, None] - vertices
        away = jnp.sum(normals * towards, 0) < _AWAY * jnp.linalg.norm(towards, axis=0)
        squares = sum((self.positions[:, :, None, a] - vertices[a][:, None]) ** 2 for a in range(3))
        samples = jnp.argmin(squares + _BEHIND**2 * away[:, None], -1)

        vertices, normals = (jnp.take_along_axis(each, samples[None], 2) for each in (vertices, normals))
        miss = vertices - jnp.moveaxis(self.positions, -1, 0)
        across = jnp.sum(miss * normals, 0)
        # A sample stands for the patch around it, so only what lies beyond that patch counts along the surface.
        along = miss - across[None] * normals
        apart = geometry.safe_norm(along, 0) + 1e-9
        beyond = jnp.maximum(apart - _PATCH, 0)
        distances = jnp.sqrt(across**2 + beyond**2 + 1e-12)
        slopes = (across[None] * normals + (beyond / apart)[None] * along) / distances[None]
        return _Matches(samples, jnp.moveaxis(slopes, 0, -1), distances)
