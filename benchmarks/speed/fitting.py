"""The 3D fit: against PyTorch and smplfitter, and over clip lengths."""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import nrmf_jax
from benchmarks.accuracy.closed_form import fit_closed_form
from benchmarks.accuracy.methods import CLOSED_FORM, SETTINGS, before_solving
from benchmarks.speed.timing import race, seconds
from benchmarks.speed.torch_fit import TorchFit
from nrmf_jax import metrics
from nrmf_jax.fitting.rounds import window_problem
from nrmf_jax.fitting.solve.energy import motion_step, read_stage_constants
from nrmf_jax.fitting.solve.problem import Problem, pose
from nrmf_jax.fitting.solve.solver import Stages, solve
from nrmf_jax.fitting.weights import Solver, Weights
from nrmf_jax.fitting.windows import trim
from nrmf_jax.programs import stack

EVALUATIONS, TURNS = 300, 3


def noisy(truth: np.ndarray) -> np.ndarray:
    """Joints with 4 cm of noise."""
    return np.float32(truth + np.random.default_rng(0).normal(0, 0.04, truth.shape))


def lasting(clip: np.ndarray, frames: int) -> np.ndarray:
    """So many frames of a clip that plays forwards and backwards, with noise."""
    return noisy(np.pad(clip, ((0, frames - len(clip)), (0, 0), (0, 0)), "reflect"))


def torch_fit(prior: nrmf_jax.Prior, truth: np.ndarray) -> TorchFit:
    """The baseline for one clip, checked to have our energy. It is handed the initialiser's guess for free."""
    clip, setup = before_solving(prior, nrmf_jax.Joints(noisy(truth)), 30.0, 0.0)
    problem = window_problem(clip, setup, 0)
    problem = Problem(*trim(problem[:4], len(truth)), *problem[4:])
    start = solve(prior, problem, setup.shared, Stages(stack([Weights()]), np.ones(1, bool)), Solver(max_steps=0))
    path, (offsets, _) = start.unknowns
    body = pose(prior.skeleton, path, offsets, 30.0)
    constants = jax.jit(read_stage_constants)(
        prior, problem, Weights(), body, jax.jit(motion_step)(prior, problem, body)
    )
    baseline = TorchFit(prior, problem, constants, Weights(), path)
    np.testing.assert_allclose(baseline.energy(*baseline.start)[0], start.cost, rtol=1e-3)
    return baseline


def against_torch(prior: nrmf_jax.Prior, clips: np.ndarray) -> None:
    """The first clip tunes Adam's rate; the others are timed."""
    tuning, *baselines = (torch_fit(prior, truth) for truth in clips)
    rate = min((1e-3, 3e-3, 1e-2), key=lambda rate: tuning.minimise(clips[0], rate, EVALUATIONS)[-1, 1])

    def timed(fit: Callable[[np.ndarray], Any]) -> tuple[float, float]:
        def run() -> list:
            return [fit(noisy(truth)) for truth in clips[1:]]

        joints = [each.motion.joints() if isinstance(each, nrmf_jax.Fit) else each for each in run()]
        return seconds(run, warm=False) / len(baselines), metrics.mpjpe(joints, clips[1:])

    def in_torch(rate: float | None) -> tuple[float, float, float]:
        traces = [fit.minimise(truth, rate, EVALUATIONS) for fit, truth in zip(baselines, clips[1:], strict=True)]
        early = np.mean([trace[np.argmax(trace[:, 1] <= 1.01 * trace[-1, 1]), 0] for trace in traces])
        return *np.mean([trace[-1] for trace in traces], 0), early

    ours, closed = (
        functools.partial(nrmf_jax.fit_joints, prior, floor=0.0),
        json.loads(SETTINGS.read_text())[CLOSED_FORM],
    )
    rivals = {f"PyTorch, Adam at {rate:g}": rate, "PyTorch, L-BFGS": None}
    others = {"`fit_joints`": ours, CLOSED_FORM: functools.partial(fit_closed_form, **closed["noise"])}
    turns = [(list(map(timed, others.values())), list(map(in_torch, rivals.values()))) for _ in range(TURNS)]
    fast, slow = (np.median(side, 0) for side in zip(*turns, strict=True))
    print("| 90 frames, 4 cm of noise | Error | Time | Time relative to ours | Time to within 1% of its final error |")
    print("|---" * 5 + "|")
    for name, (time, error, *early) in zip([*others, *rivals], [*fast, *slow], strict=True):
        cells = f"{1000 * error:.1f} mm | {time:.3f} s | {time / fast[0, 0]:.2g}x"
        print(f"| {name} | {cells} |", *(f"{moment:.2f} s, {moment / fast[0, 0]:.0f}x" for moment in early), "|")
    print()


def lengths(prior: nrmf_jax.Prior, clip: np.ndarray) -> None:
    """Time against length."""
    counts = (90, 300, 3000)
    fits = (functools.partial(nrmf_jax.fit_joints, prior, lasting(clip, count)) for count in counts)
    times = race(*fits, rounds=3, budget=1.0)
    print("-", ", ".join(f"{n} frames: {time:.2f} s" for n, time in zip(counts, times, strict=True)), end="")
    print(f", {times[2] / times[1]:.1f} times as long\n")
