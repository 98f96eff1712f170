"""Fitting a clip of any length to any observations."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float

from nrmf_jax.body.motion import Motion
from nrmf_jax.fitting.core import windows
from nrmf_jax.fitting.core.host import on_host
from nrmf_jax.fitting.core.observation import Observation
from nrmf_jax.fitting.core.problem import Anchor, Problem, Shared, Weights
from nrmf_jax.fitting.core.solver import Solution, solve
from nrmf_jax.prior.model import Prior

STEPS = 4
_HELD = 1e10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of a fit.

    Attributes:
      motion: The best motion found, on the estimated proportions. Finite even if the fit did not converge.
      converged: Whether more steps would have changed little.
      unknowns: What each observation estimated besides the motion.
    """

    motion: Motion
    converged: Bool[Array, ""]
    unknowns: tuple[Any, ...]


class Evidence(NamedTuple):
    """The arguments of `fit` that belong to one clip."""

    observations: tuple[Observation, ...]
    anchor: Anchor
    fps: float
    floor: Float[ArrayLike, ""]


def fit(
    prior: Prior,
    observations: Sequence[Observation],
    anchor: Anchor,
    *,
    fps: float,
    floor: Float[ArrayLike, ""] = np.nan,
    stages: Sequence[Weights] = (Weights().stage_one(), Weights()),
    steps: int = STEPS,
    fixed_body: bool = False,
    rollout: bool = False,
) -> Fit:
    """Fit a motion to observations taken at about the prior's rate, in a world with Y up.

    A long clip is fitted in windows. Its proportions and other unknowns come from the window of which the anchor is
    surest, and are held in the rest.

    Args:
      prior: From `load_prior`.
      observations: Each with as many frames as the anchor.
      anchor: The first motion.
      fps: The observations' rate.
      floor: Its height, or NaN for none.
      stages: The weights of each stage.
      steps: Gauss-Newton steps in each stage.
      fixed_body: Keep the anchor's offsets, and the observations' unknowns, as they are.
      rollout: Begin each stage with the RMF-Integrator.
    """
    observations, plan = tuple(observations), windows.plan_windows(len(anchor.joints))
    prior = _fields_only(prior)
    stacked, shared, spans, lead = _prepare(list(stages), observations, anchor, np.stack([w.frames for w in plan]))

    def run(frames: Array, shared: Shared, held: bool) -> Solution:
        problem = _window(observations, anchor, frames, plan[0].valid, fps, floor, _HELD * held)
        return solve(prior, problem, shared, stacked, steps=steps, rollout=rollout)

    first = run(spans[0], shared, fixed_body)
    shared = shared if fixed_body else first.shared
    solutions = [first, *(run(frames, shared, True) for frames in spans[1:])]
    return _collect(prior, plan, _roll(solutions, lead) if spans[1:] else solutions, shared, fps)


def fit_together(
    prior: Prior, clips: Sequence[Evidence], *, stages: Sequence[Weights], steps: int = STEPS, batch: int
) -> list[Fit]:
    """Fit several clips of any lengths, `batch` at a time on each local device, in one `vmap`.

    The results are those of `fit`. Clips longer than the largest window are fitted one by one.
    """
    fits: dict[int, Fit] = {}
    queues: dict[int, list] = {}
    for index, (observations, anchor, fps, floor) in enumerate(clips):
        plan = windows.plan_windows(len(anchor.joints))
        if len(plan) > 1:
            fits[index] = fit(prior, observations, anchor, fps=fps, floor=floor, stages=stages, steps=steps)
            continue
        stacked, shared, *_ = _prepare(list(stages), observations, anchor, plan[0].frames[None])
        problem = _window(observations, anchor, *plan[0], fps, floor, 0.0)
        queues.setdefault(len(plan[0].frames), []).append((index, plan, (problem, shared)))

    mesh = Mesh(np.array(jax.local_devices()), ("clips",))
    batch *= mesh.size
    for queue in queues.values():
        for first in range(0, len(queue), batch):
            group = queue[first : first + batch]
            padded = [group[min(row, len(group) - 1)][2] for row in range(batch)]
            solutions = _solve_all(_fields_only(prior), padded, stacked, mesh=mesh, steps=steps)
            for (index, plan, _), solution in zip(group, solutions, strict=False):
                fits[index] = _collect(prior, plan, [solution], solution.shared, clips[index].fps)
    return [fits[index] for index in range(len(clips))]


@functools.partial(jax.jit, static_argnames=("mesh", "steps"))
def _solve_all(prior: Prior, problems: list, stages: Weights, *, mesh: Mesh, steps: int) -> list[Solution]:
    each = jax.vmap(functools.partial(solve, steps=steps), (None, 0, 0, None))
    split, whole = PartitionSpec("clips"), PartitionSpec()
    sharded = jax.shard_map(each, mesh=mesh, in_specs=(whole, split, split, whole), out_specs=split, check_vma=False)
    solutions = sharded(prior, *jax.tree.map(lambda *leaves: jnp.stack(leaves), *problems), stages)
    return [jax.tree.map(operator.itemgetter(row), solutions) for row in range(len(problems))]


def _fields_only(prior: Prior) -> Prior:
    """What the solver reads. Priors that differ in nothing else share its compiled program."""
    config = dataclasses.replace(prior.config, initialiser_width=0, dynamics_width=0)
    return dataclasses.replace(prior, config=config, initialiser=None, dynamics=None)


def _collect(prior: Prior, plan: list[windows.Window], solutions: list[Solution], shared: Shared, fps: float) -> Fit:
    path = windows.join(plan, [solution.path for solution in solutions])
    offsets, converged = _finish(shared.offsets, [solution.converged for solution in solutions])
    motion = Motion(prior.skeleton.with_offsets(offsets), path.rotations.wxyz, path.translation, fps)
    return Fit(motion, converged, shared.unknowns)


@on_host
def _prepare(xp: ModuleType, stages: list[Weights], observations: tuple, anchor: Anchor, spans: Array) -> tuple:
    """The stages stacked, the first shared unknowns, the windows from the surest onwards, and that one's index."""
    stacked = jax.tree.map(lambda *weights: xp.array(weights, float), *stages)
    shared = Shared(anchor.offsets.mean(0)[1:], tuple(observation.unknowns() for observation in observations))
    lead = xp.argmin(xp.minimum(anchor.joint_spread, 1)[spans].sum((1, 2)))
    return stacked, shared, list(xp.roll(spans, -lead, 0)), lead


@jax.jit
def _roll(solutions: list[Solution], shift: Array) -> list[Solution]:
    rolled = jax.tree.map(lambda *leaves: jnp.roll(jnp.stack(leaves), shift, 0), *solutions)
    return [jax.tree.map(operator.itemgetter(row), rolled) for row in range(len(solutions))]


@on_host
def _window(
    xp: ModuleType, observations: tuple, anchor: Anchor, frames: Array, valid: Array, *scalars: Array
) -> Problem:
    cut = tuple(observation.at(frames) for observation in observations)
    return Problem(cut, windows.cut(anchor, frames), valid, *(xp.array(scalar, float) for scalar in scalars))


@jax.jit
def _finish(offsets: Array, converged: list[Array]) -> tuple[Array, Array]:
    return jnp.pad(offsets, ((1, 0), (0, 0))), jnp.array(converged).all()
