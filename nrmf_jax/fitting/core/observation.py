"""What the solver needs from a kind of observation."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Posed:
    """The body as the solver currently has it, for `Observation.residuals`.

    Attributes:
      joints: Positions in the world.
      orientations: Rotations in the world.
      rotations: Rotations relative to the parents.
      offsets: The current proportions.
    """

    joints: Float[Array, "frames joints 3"]
    orientations: Float[Array, "frames joints 4"]
    rotations: Float[Array, "frames joints 4"]
    offsets: Float[Array, "joints 3"]


class Observation(abc.ABC):
    """Evidence about a motion. Subclass it as a dataclass registered with `jax.tree_util.register_dataclass`.

    Attributes:
      per_frame: The fields whose leading axis is frames, so that long clips can be cut into windows.
    """

    per_frame: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def residuals(self, body: Posed, unknowns: Any) -> Float[Array, "frames points n"]:
        """Finite errors in units of their noise, zero where nothing was seen. Frame t may read only frame t."""

    def loss(self, squares: Float[Array, "frames points"]) -> Float[Array, "frames points"]:
        """The cost of each point's squared residual. Override it to resist outliers."""
        return squares / 2

    def unknowns(self) -> Any:
        """First values of any pytree of constants to estimate with the motion, such as marker offsets."""
        return ()

    def regularisers(self, offsets: Float[Array, "joints 3"], unknowns: Any) -> Float[Array, " n"]:
        """Residuals that keep the unknowns sensible, counted once per window."""
        return jnp.zeros(0)

    def _springs(self) -> Float[Array, "frames joints"] | None:
        """If the residuals are the joints' displacements times a factor, its square. That spares a Jacobian."""
        return None

    def at(self, frames: Int[Array, " window"]) -> Self:
        """The observation at these frames."""
        this: Any = self
        return dataclasses.replace(this, **{name: getattr(self, name)[frames] for name in self.per_frame})


def geman_mcclure(squares: Float[Array, "..."], scale: Float[Array, "..."] | float) -> Float[Array, "..."]:
    """`squares / 2` for residuals well under `scale`, and constant far beyond it."""
    return 0.5 * squares / (1 + squares / scale**2)
