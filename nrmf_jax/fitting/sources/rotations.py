"""Joint rotations and the root's position, as a mesh regressor or a capture system gives them."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray, broadcast, is_traced, numbers
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.motion import check_rotations
from nrmf_jax.body.skeleton import ancestry
from nrmf_jax.errors import InputError
from nrmf_jax.fitting import curves
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.noise import estimate_noise, roughness
from nrmf_jax.fitting.observation import FREE, Guess, Observation, Posed, Round, geman_mcclure, replace, safe_sqrt
from nrmf_jax.fitting.weights import ESTIMATES
from nrmf_jax.prior.model import Prior
from nrmf_jax.prior.prefilter import smooth

_LASTING = 2.5  # a regressor's whole error, which mostly lasts many frames, over its jitter
_KEPT = 0.5  # the share of that error which a fit keeps: `python -m benchmarks.doubt --parts kinds`
_TURNS, _MOVES = 0.04, 0.02  # radians and metres of jitter where there is too little to tell. A tenth is the least
_WILD = 0.05  # in a quaternion or in metres, when fast frames are averaged
_FAR_OFF = np.pi / 3  # radians by which no right estimate misses a fit
_SLACK = 0.3  # metres: joints err together when rotations do, which the initialiser does not expect
_SHAKY_PATH = 0.01  # metres: the jitter of a root's path at which the initialiser is given it smoothed over a frame


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rotations(Observation):
    """Noisy, popped or missing parent-relative rotations, and positions of the root.

    A spread is the standard deviation per axis, in radians or metres, of all values or of each. By default it is
    estimated from how much they jitter. Where it is infinite, or the value is NaN, nothing was seen.

    Attributes:
      rotations: `wxyz` quaternions of either sign. The first is the root's orientation in the world.
      rotation_spread: Positive.
      translation: The root joint's position. By default it is unknown.
      translation_spread: Positive.
      wild: A value that is farther off than this many spreads soon stops counting. Infinity trusts them all.
    """

    per_frame: ClassVar = ("rotations", "rotation_spread", "translation", "translation_spread")
    world_points: ClassVar = ("translation",)
    default_weights: ClassVar = ESTIMATES
    rotations: Float[AnyArray, "frames joints 4"]
    rotation_spread: Float[AnyArray, "#frames #joints"] = None
    translation: Float[AnyArray, "frames 3"] = None
    translation_spread: Float[AnyArray, " #frames"] = None
    wild: Float[AnyArray, ""] = 3.0

    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames joints+1 3"]:
        rotations, turn_weight = _seen(self.rotations, self.rotation_spread)
        translation, move_weight = _seen(self.translation, self.translation_spread)
        # The chord 2 sin(angle / 2) is linear in the unknown quaternion, and has no seam at half a turn.
        turned = 2 * geometry.multiply(geometry.inverse(rotations), body.rotations)[..., 1:] * turn_weight
        moved = (body.joints[:, 0] - translation) * move_weight
        return jnp.concatenate([turned, moved[:, None]], 1)

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        return geman_mcclure(squares, self.wild)

    def validated(self, prior: Prior) -> Self:
        rotations, joints = numbers(self.rotations, "rotations"), len(prior.skeleton.names)
        path = np.full((len(rotations), 3), np.nan) if self.translation is None else numbers(self.translation, "path")
        if rotations.shape[1:] != (joints, 4) or path.shape != (len(rotations), 3):
            raise InputError(
                f"the rotations have shape {rotations.shape}; give (frames, {joints}, 4), and a path of (frames, 3)"
            )
        check_rotations(rotations)
        if not is_traced(rotations) and not np.isfinite(rotations).all(-1).any():
            raise InputError("every rotation is missing; give at least one pose")
        return replace(
            self,
            rotations=rotations,
            rotation_spread=_read_spread(self.rotation_spread, rotations.shape[:2]),
            translation=path,
            translation_spread=_read_spread(self.translation_spread, path.shape[:1]),
        )

    def downsampled(self, bins: Bins) -> Self:
        def average(values: Array, known: Array) -> Array:
            values, weights = bins.average(jnp.where(known[..., None], values, 0), 1.0 * known, wild=_WILD)
            return jnp.where(weights[..., None] > 0, values, jnp.nan)

        turned = jnp.isfinite(self.rotations).all(-1)
        rotations = jnp.where(turned[..., None], _unit(self.rotations), 0)
        held = curves.look(rotations, -curves.key_distances(turned)[0][..., None])
        path = average(self.translation[:, None], jnp.isfinite(self.translation).all(-1)[:, None])[:, 0]
        return replace(
            self.at(bins.nearest), rotations=average(geometry.make_continuous(held), turned), translation=path
        )

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        unit = _unit(self.rotations)
        turned = jnp.isfinite(self.rotations).all(-1) & ~jnp.isinf(self.rotation_spread) & now.present[:, None]
        placed = (jnp.isfinite(self.translation).all(-1) & ~jnp.isinf(self.translation_spread) & now.present)[:, None]
        rotations = jnp.where(turned[..., None], unit, geometry.identity()[None, None])
        path = jnp.where(placed, self.translation, 0)[:, None]

        def jitter(tracks: Array, known: Array, usual: float) -> Array:
            return jnp.maximum(estimate_noise(roughness(tracks, 1.0 * known), default=usual), usual / 10)

        steps = geometry.relative(jnp.concatenate([rotations[:1], rotations[:-1]]), rotations)
        shake, wobble = jitter(jnp.cumsum(steps, 0), turned, _TURNS), jitter(path, placed, _MOVES)
        ready = replace(
            self,
            rotations=unit,
            rotation_spread=jnp.where(jnp.isnan(self.rotation_spread), _LASTING * shake, self.rotation_spread),
            translation_spread=jnp.where(
                jnp.isnan(self.translation_spread), _LASTING * wobble, self.translation_spread
            ),
        )

        # The root's noise moves all joints at once, which the initialiser would take for motion.
        mean = path.sum(0, keepdims=True) / jnp.maximum(placed.sum(), 1)
        path = mean + smooth(path - mean, placed * (_SHAKY_PATH / wobble) ** 4, now.valid, tension=1e-3, ridge=1e-9)
        joints = forward_kinematics(prior.skeleton, rotations, 0 * path[:, 0])[0]
        above = ancestry(prior.skeleton.parents) - np.eye(turned.shape[1], dtype=np.float32)
        known = (~turned @ above.T == 0) & turned[:, :1]
        # Without a path its joints must not outvote those of other evidence.
        noise = jnp.where(placed.any(), 2 * jitter(joints, known, _MOVES), 1.0)
        levers = joints[:, :, None] - joints[:, None]
        variances = jnp.where(turned, ready.rotation_spread, 0) ** 2
        swung = 2 * jnp.einsum("jk,tjk,tk->tj", above, jnp.sum(levers**2, -1), variances)
        carried = 3 * jnp.where(placed, ready.translation_spread[:, None], 0) ** 2
        begins = turned & placed.any()
        return ready, Guess(
            joints=joints + path,
            spread=jnp.where(known, noise, jnp.inf),
            slack=_SLACK,
            bias=_KEPT * safe_sqrt(swung + carried),
            observed=turned,
            rotations=jnp.where(begins[..., None], rotations, jnp.nan),
            rotation_spread=jnp.where(begins, FREE, jnp.nan),
        )

    def fit_errors(self, body: Posed, unknowns: Any) -> tuple[Array, Array]:
        angles = geometry.safe_norm(geometry.relative(jnp.nan_to_num(_unit(self.rotations)), body.rotations))
        angles = jnp.where(jnp.isfinite(self.rotations).all(-1), angles, jnp.nan)
        return angles, angles / _FAR_OFF


def _seen(values: Float[Array, "*shape n"], spread: Float[Array, "*shape"]) -> tuple[Array, Array]:
    """Finite values, and the factor that puts their errors in units of the spread."""
    seen = jnp.isfinite(values).all(-1, keepdims=True)
    return jnp.where(seen, values, 0), seen / spread[..., None]


def _read_spread(spread: Any, shape: tuple[int, ...]) -> AnyArray:
    if spread is not None and not is_traced(spread) and not np.all(np.greater(spread, 0)):
        raise InputError(f"a spread must be positive, and one number or of shape {shape}")
    return broadcast(np.nan if spread is None else spread, shape, "a spread")


def _unit(rotations: Float[Array, "... 4"]) -> Float[Array, "... 4"]:
    """Of unit length, and all NaN where any part is missing."""
    known = jnp.isfinite(rotations).all(-1, keepdims=True)
    return jnp.where(known, geometry.normalize(jnp.where(known, rotations, 1)), jnp.nan)
