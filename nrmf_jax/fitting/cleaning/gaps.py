"""Long gaps in a take at the prior's rate, which its initialiser fills better than a cubic does."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from nrmf_jax import geometry
from nrmf_jax.arrays import AnyArray
from nrmf_jax.body.kinematics import forward_kinematics
from nrmf_jax.body.skeleton import Skeleton, ancestry
from nrmf_jax.fitting import start
from nrmf_jax.fitting.curves import close_gaps, spread_through
from nrmf_jax.fitting.windows import Windows
from nrmf_jax.prior.initialiser import MIN_NOISE
from nrmf_jax.prior.model import Prior
from nrmf_jax.programs import cond, indexable, program

Arrays = tuple[Float[AnyArray, "frames joints 4"], Float[AnyArray, "frames 3"]]  # a padded motion's

_SHORT_GAP = 0.12  # seconds from the nearest value, within which a cubic is the best guess
_FEWEST = 4  # joints from which the initialiser can guess the others


def fill_long_gaps(prior: Prior, windows: Windows, motion: Arrays, unseen: Float[AnyArray, "frames tracks"]) -> Arrays:
    """The initialiser's guess, bent to meet the motion at both ends of each gap. `unseen` is the time to a value."""

    def fill(motion: Arrays) -> Arrays:
        joints, precision, gaps = _visible_joints(prior.skeleton, motion, unseen)
        guess = start.complete(prior, windows, joints, precision, np.float32(np.nan))
        return _bend_to_ends((guess.rotations, indexable(guess.joints)[:, 0]), motion, gaps)

    return motion if prior.initialiser is None else cond((indexable(unseen) > _SHORT_GAP).any(), fill, motion)


@program
def _visible_joints(skeleton: Skeleton, motion: Arrays, unseen: Array) -> tuple[Array, Array, Array]:
    """The joints, the precision of those that no long gap moves, and the gaps that can be filled from them."""
    gaps = spread_through(unseen > _SHORT_GAP, unseen > 0)
    gaps = gaps.at[:, -1].min(gaps[:, 0])  # While the root's turn is known, its bridged path is better.
    carried_by = ancestry(skeleton.parents) - np.eye(len(skeleton.parents))
    visible = (gaps[:, :-1] @ carried_by.T == 0) & ~gaps[:, -1:]
    joints = forward_kinematics(skeleton, *motion)[0]
    return joints, visible / MIN_NOISE**2, gaps & (visible.any(0).sum() >= _FEWEST)


@program
def _bend_to_ends(guess: Arrays, motion: Arrays, gaps: Bool[Array, "frames tracks"]) -> Arrays:
    misses = jnp.concatenate([geometry.relative(guess[0], motion[0]), (motion[1] - guess[1])[:, None]], 1)
    misses = close_gaps(misses, ~gaps)
    return geometry.retract(guess[0], misses[:, :-1]), guess[1] + misses[:, -1]
