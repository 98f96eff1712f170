"""Refining a motion with any observations, users' own included."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from nrmf_jax import geometry
from nrmf_jax.body.motion import Motion
from nrmf_jax.errors import InputError
from nrmf_jax.fitting.core.fit import Fit, fit
from nrmf_jax.fitting.core.observation import Observation
from nrmf_jax.fitting.core.problem import Weights
from nrmf_jax.fitting.core.rates import Timeline
from nrmf_jax.fitting.core.single import in_float32
from nrmf_jax.fitting.core.start import anchor_motion
from nrmf_jax.prior.model import Prior

_LEVER = 0.2  # metres of slack that a radian is worth


@in_float32
def refine_motion(
    prior: Prior,
    motion: Motion,
    observations: Sequence[Observation],
    *,
    slack: float = 0.02,
    floor: float | None = None,
) -> Fit:
    """Move a motion as little as it takes to explain some observations and stay plausible. Its body stays as it is.

    Args:
      prior: From `load_prior`.
      motion: One finite clip, such as the result of another fit, at 0.7 to 1.4 times the prior's frame rate.
      observations: Any number and kinds, each with the motion's frames and in its world.
      slack: How far off the motion's joints are thought to be, in metres.
      floor: The height of a level floor, if there is one.
    """
    if motion.skeleton.parents != prior.skeleton.parents or np.ndim(motion.rotations) != 3:
        raise InputError("the motion is not one clip on the prior's skeleton; read it with `skeleton=prior.skeleton`")
    if Timeline.plan(100, motion.fps, prior.config.fps).stride != 1:
        raise InputError(f"the motion has {motion.fps:g} fps; resample it and the observations to {prior.config.fps:g}")
    for observation in observations:
        for name in observation.per_frame:
            if (frames := len(getattr(observation, name))) != motion.frames:
                raise InputError(f"{type(observation).__name__}.{name} has {frames} frames; give {motion.frames}")
    anchor = anchor_motion(
        prior, geometry.normalize(motion.rotations), motion.joints(), jnp.asarray(motion.skeleton.offsets)
    )
    spread = jnp.full_like(anchor.joint_spread, slack)
    anchor = anchor._replace(joint_spread=spread, rotation_spread=spread / _LEVER)
    # The motion is clean already, so it is the correction that must be smooth.
    weights = Weights(
        anchor_velocity=5.0, anchor_acceleration=30.0, joint_acceleration=0.0, root_motion=0.0, offsets=1e10
    )
    height = np.nan if floor is None else floor
    return fit(prior, observations, anchor, fps=motion.fps, floor=height, stages=(weights.stage_one(), weights))
