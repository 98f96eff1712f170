"""What a fit needs from a kind of evidence."""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body import human
from nrmf_jax.fitting.averaging import Bins
from nrmf_jax.fitting.weights import Solver, Weights
from nrmf_jax.prior.model import Prior

if TYPE_CHECKING:
    from nrmf_jax.fitting.result import Fit

FREE = 1e3  # metres or radians: a spread that holds nothing
_LOOSE = 0.1  # metres: enough to place a body where it was, and little beside an observation
_CHILDREN = np.equal.outer(human.PARENTS, np.arange(len(human.PARENTS)))  # (child, parent)
_UNEXPLAINED = 10.0  # noise levels: a residual that no noise accounts for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posed:
    """The body as the solver currently has it, for `Observation.residuals`.

    Attributes:
      joints: Positions in the world.
      orientations: Rotations in the world.
      rotations: Rotations relative to the parents.
      offsets: The current proportions.
      fps: The rate of these frames, which may be lower than the input's.
    """

    joints: Float[Array, "frames joints 3"]
    orientations: Float[Array, "frames joints 4"]
    rotations: Float[Array, "frames joints 4"]
    offsets: Float[Array, "joints 3"]
    fps: Float[AnyArray, ""] = 30.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Guess:
    """What one observation says of the body before it is fitted, with NaN for what it does not know.

    The prior completes the guesses of all observations into the motion from which the fit starts.

    Attributes:
      joints: Rough positions.
      spread: Their standard deviation per axis in metres, for all or for each.
      slack: The least spread of the completed joints. The prior expects independent errors, so joints that err together
        must not be held where it puts them.
      bias: The mean length in metres of the part of their error that lasts, and that the fit will keep. It counts
        towards `Fit.spread` only.
      orientations: Rotations of joints in the world, as inertial sensors give them.
      rotations: Parent-relative rotations to start from, in place of the prior's.
      rotation_spread: In place of the prior's, in radians.
      offsets: Bones to start from, in place of the prior's.
      observed: The joints that the observation holds. By default those with a position or an orientation.
    """

    joints: Float[Array, "frames joints 3"] | None = None
    spread: Float[AnyArray, "#frames #joints"] = 0.05
    slack: Float[AnyArray, "#frames #joints"] = 0.0
    bias: Float[AnyArray, "#frames #joints"] = 0.0
    orientations: Float[Array, "frames joints 4"] | None = None
    rotations: Float[Array, "frames joints 4"] | None = None
    rotation_spread: Float[AnyArray, "#frames #joints"] = None
    offsets: Float[Array, "joints 3"] | None = None
    observed: Bool[Array, "frames joints"] | None = None


class Round(NamedTuple):
    """Where a fit stands when it calls `Observation.begin_round` on one window of frames.

    Attributes:
      number: Of this round, from 0.
      valid: False for the padding after the clip's last frame.
      present: False for that, and for frames that were inserted into a slow clip.
      body: What the round before found, or the fit's `start`; None if there is neither.
      unknowns: The observation's own, as they stand.
    """

    number: Int[AnyArray, ""]
    valid: Bool[AnyArray, " frames"]
    present: Bool[AnyArray, " frames"]
    body: Posed | None
    unknowns: Any


class Observation(abc.ABC):
    """Evidence about a motion. Subclass it as a dataclass registered with `jax.tree_util.register_dataclass`.

    Only `residuals` and `per_frame` are needed. The built-in observations use nothing but what is listed here. All
    methods except `validated`, `unknowns`, `at` and `add_to_result` are traced.

    Attributes:
      per_frame: The fields whose leading axis is frames, so that long clips can be cut into windows.
      frame_reach: 1 if the residual of a frame also reads the frames on either side. The clip's ends then do not count.
      world_points: If it measures positions in the world, the fields that hold them. A fit far from the origin is then
        solved near it, and the floor is not estimated above what was seen.
      default_weights: For a fit that is given none. Of several, those with the strongest pose field are used.
      default_solver: Likewise. Of several, the largest of each setting is used.
      heavy_tailed: Whether outliers are so usual that `Fit.residual` should be a median.
    """

    per_frame: ClassVar[tuple[str, ...]] = ()
    frame_reach: ClassVar[int] = 0
    world_points: ClassVar[tuple[str, ...]] = ()
    default_weights: ClassVar[Weights] = Weights()
    default_solver: ClassVar[Solver] = Solver()
    heavy_tailed: ClassVar[bool] = False

    @abc.abstractmethod
    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames points n"]:
        """Finite errors in units of their noise, zero where nothing was seen. See `frame_reach`."""

    def first_guess(self, prior: Prior) -> Guess | tuple[Float[Array, "frames joints 3"], AnyArray] | None:
        """A `Guess`; or rough positions of some joints, NaN for the others, and their standard deviation in metres.

        If no observation has any, a fit starts from a body that stands at the origin.
        """
        return None

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        """The cost of each point's squared residual. Override it to resist outliers."""
        return squares / 2

    def unknowns(self) -> Any:
        """First values of any pytree of constants to estimate with the motion, such as marker offsets."""
        return ()

    def regularisers(self, offsets: Float[Array, "joints 3"], unknowns: Any) -> Float[Array, " n"]:
        """Residuals that keep the unknowns sensible, counted once per window."""
        return jnp.zeros(0)

    def at(self, frames: Int[AnyArray, " window"]) -> Self:
        """The observation at these frames."""
        return replace(
            self, **{name: jax.tree.map(lambda x: x[frames], getattr(self, name)) for name in self.per_frame}
        )

    def validated(self, prior: Prior) -> "Observation":
        """With its defaults filled in, before it is padded. Raises `InputError` if it cannot be fitted."""
        return self

    def downsampled(self, bins: Bins) -> Self:
        """At the rate of the fit, for input above 42 fps. By default at the frames `bins.nearest`.

        `bins.average(points, confidence, wild=distance)` gives a robust average instead, and its confidence.
        """
        return self.at(bins.nearest)

    def begin_round(self, prior: Prior, now: Round) -> tuple[Self, Guess]:
        """One window of it, ready for the solver, and its guess. This is where to estimate a noise level.

        `now` has the round's `number`, the `body` and `unknowns` so far, and masks of the frames: `valid` is false for
        padding, and `present` also for frames that were inserted into a slow clip.
        """
        guess = self.first_guess(prior)
        if isinstance(guess, tuple | list):
            return self, Guess(joints=jnp.asarray(guess[0]), spread=guess[1], slack=guess[1])
        return self, guess or Guess()

    def joint_precision(self) -> Float[Array, "#frames #joints"] | None:
        """If the residuals are the joints' displacements times a factor, its square. That spares a Jacobian."""
        return None

    def fit_errors(self, body: Posed, unknowns: Any) -> tuple[Float[Array, "frames points"], Float[Array, "..."]]:
        """Each point's distance from the fit, for `Fit.residuals`; and that as a share of what right input could leave.

        Both are NaN where nothing was seen.
        """
        distances = geometry.safe_norm(self.residuals(body, unknowns))
        distances = jnp.where(distances > 0, distances, jnp.nan)
        return distances, distances / _UNEXPLAINED

    def add_to_result(self, result: "Fit", index: int) -> "Fit":
        """The result with whatever this observation, whose unknowns are `result.unknowns[index]`, has to add."""
        return result


def replace(observation: Any, **changes: Any) -> Any:
    """`dataclasses.replace`, for an `Observation`, which is a dataclass only in its subclasses."""
    return dataclasses.replace(observation, **changes)


def counted_frames(observation: Observation, valid: Bool[Array, " frames"]) -> Bool[Array, " frames"]:
    """The frames whose residuals read nothing beyond the clip or the window."""
    if not observation.frame_reach:
        return valid
    return jnp.pad(valid[1:], (0, 1)) & jnp.pad(valid[:-1], (1, 0))


def guess_from_fit(body: Posed, seen: Bool[Array, "frames 22"], noise: AnyArray, *, bias: AnyArray) -> Guess:
    """A guess that goes on from a fitted human where it was seen, and leaves the rest to be guessed anew."""
    kept = jnp.where(_CHILDREN.sum(0)[None] > 0, seen @ _CHILDREN, seen)
    return Guess(
        joints=body.joints,
        spread=jnp.where(seen, noise, jnp.inf),
        slack=_LOOSE,
        bias=bias,
        rotations=jnp.where(kept[..., None], body.rotations, jnp.nan),
        offsets=jnp.where(seen.any(0)[:, None], body.offsets, jnp.nan),
    )


def geman_mcclure(squares: Float[Array, "..."], scale: Float[AnyArray, "..."] | float) -> Float[Array, "..."]:
    """`squares / 2` for residuals well under `scale`, and constant far beyond it (Geman and McClure, 1987)."""
    return 0.5 * squares / (1 + squares / scale**2)


def safe_sqrt(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root of what is positive and zero of the rest, with a finite gradient."""
    return jnp.where(values > 0, jnp.sqrt(jnp.where(values > 0, values, 1)), 0)
