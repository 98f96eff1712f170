"""A kinematic tree and its bone offsets."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A tree of joints. As a pytree, its one leaf is `offsets`.

    Attributes:
      names: One per joint. The root is first.
      parents: Each joint's parent, which comes before it; -1 for the root.
      offsets: Each joint's position in its parent's frame, in metres. The root's is ignored.
    """

    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    parents: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    offsets: Float[Array | np.ndarray, "*batch joints 3"]

    def __post_init__(self) -> None:
        if len(self.names) != len(self.parents):
            raise ValueError(f"a skeleton needs one parent per name, not {len(self.parents)} for {len(self.names)}")
        if self.parents[:1] != (-1,) or any(not 0 <= p < j for j, p in enumerate(self.parents[1:], 1)):
            raise ValueError("a skeleton's parents must be a tuple: -1 for the root, then an earlier joint for each")

    def with_offsets(self, offsets: Float[Array | np.ndarray, "*batch joints 3"]) -> "Skeleton":
        """The same tree with other proportions."""
        return dataclasses.replace(self, offsets=offsets)


def ancestry(parents: tuple[int, ...]) -> Float[np.ndarray, "joints joints"]:
    """Entry (k, j) is 1 where joint j is joint k or one of its ancestors."""
    matrix = np.eye(len(parents), dtype=np.float32)
    for joint, parent in enumerate(parents[1:], 1):
        matrix[joint] += matrix[parent]
    return matrix
