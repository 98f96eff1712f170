"""In-betweening against slerp and a tuned cubic spline: `python -m benchmarks.inbetween CORPUS`."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import tyro

import nrmf_jax
from benchmarks.clips import cut_clips, interval
from nrmf_jax import Motion, metrics
from nrmf_jax.body import quaternions as quat
from nrmf_jax.body.posing import world_frames
from nrmf_jax.fitting.sources.keyframes import Reach
from nrmf_jax.tasks.inbetween import fill
from nrmf_jax.training.corpus import load_corpus

FRAMES = 61
Method = Callable[[Motion, np.ndarray], Motion]


def scattered(share: float, rng: np.random.Generator) -> np.ndarray:
    inner = 1 + rng.choice(FRAMES - 2, round(share * FRAMES) - 2, replace=False)
    return np.isin(range(FRAMES), [0, *inner, FRAMES - 1])


SCENARIOS: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "End points, 2 s apart": lambda rng: np.arange(FRAMES) % (FRAMES - 1) == 0,
    **{f"{share:.0%} of frames": functools.partial(scattered, share) for share in (0.1, 0.2, 0.3)},
    "One-second gap": lambda rng: np.abs(np.arange(FRAMES) - 29.5) > 15,
}
# The spline's tension in each scenario, found by --tune.
TENSIONS = dict(zip(SCENARIOS, (0.03, 0.03, 0.01, 0.0, 0.03), strict=True))


def slerp(clip: Motion, known: np.ndarray) -> Motion:
    keys = np.flatnonzero(known)
    place = np.interp(range(FRAMES), keys, range(len(keys)))
    first, second, share = keys[np.floor(place).astype(int)], keys[np.ceil(place).astype(int)], place[:, None] % 1
    arcs = share[..., None] * quat.relative(clip.rotations[first], clip.rotations[second])
    path = (1 - share) * clip.translation[first] + share * clip.translation[second]
    return dataclasses.replace(clip, rotations=quat.retract(clip.rotations[first], arcs), translation=path)


def spline(clip: Motion, known: np.ndarray, *, tension: float) -> Motion:
    """The curve through the keys with the least squared acceleration plus `tension` times squared velocity.

    Without tension it is the natural cubic spline, here on the quaternions' components.
    """
    first, second = (np.diff(np.eye(FRAMES), order, axis=0) for order in (1, 2))
    energy, mix = second.T @ second + tension * first.T @ first, np.eye(FRAMES)[:, known]
    mix[~known] = -np.linalg.solve(energy[~known][:, ~known], energy[~known][:, known])
    rotations = quat.unit(np.tensordot(mix, quat.continuous(clip.rotations[known]), 1))
    return dataclasses.replace(clip, rotations=rotations, translation=mix @ clip.translation[known])


def errors(method: Method, clips: list[Motion], scenario: str) -> np.ndarray:
    """For each clip, the position error of the filled frames in mm and the acceleration error in m/s^2."""
    rows = []
    for index, clip in enumerate(clips):
        known = SCENARIOS[scenario](np.random.default_rng(index))
        rotations = np.where(known[:, None, None], clip.rotations, np.nan)
        keys = Motion(clip.skeleton, rotations, np.where(known[:, None], clip.translation, np.nan), clip.fps)
        joints, truth = world_frames(jax.device_get(method(keys, known)))[0], world_frames(clip)[0]
        position = 1000 * metrics.mpjpe(joints[~known], truth[~known])
        rows.append((position, metrics.acceleration_error(joints, truth, fps=clip.fps)))
    return np.array(rows)


def tune_all(prior: nrmf_jax.Prior, clips: list[Motion]) -> None:
    """Print the best tensions, and how our errors change with each setting. Both errors count, by their product."""

    def cost(method: Method, *scenarios: str) -> float:
        return float(np.exp(np.mean([np.log(errors(method, clips, each).mean(0)) for each in scenarios])))

    for scenario in SCENARIOS:
        costs = {
            t: cost(functools.partial(spline, tension=t), scenario) for t in (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)
        }
        print(f"{scenario}: tension {min(costs, key=costs.__getitem__)}")
    usual = Reach()
    changes = [{}, *({name: getattr(usual, name) * factor} for name in ("handover", "slope") for factor in (0.5, 2))]
    for change in changes:
        ours = functools.partial(fill, prior, floor="estimate", reach=usual._replace(**change))
        print(f"{change or 'defaults'}: {cost(ours, '20% of frames', 'One-second gap'):.2f}", flush=True)


def main(corpus: tyro.conf.Positional[Path], *, clips: int = 40, tune: bool = False, prior: Path | None = None) -> None:
    """Print the table of docs/generation.md.

    Args:
      corpus: Motion that the prior was not trained on.
      clips: How many two-second clips.
      tune: Search the settings instead; the corpus must then be the validation one.
      prior: A prior other than the shipped one.
    """
    model, chosen = nrmf_jax.load_prior(prior), cut_clips(load_corpus(corpus), clips, frames=FRAMES)
    if tune:
        return tune_all(model, chosen)
    print("| Given | Slerp, mm | Spline, mm | Ours, mm | Slerp, m/s² | Spline, m/s² | Ours, m/s² |")
    print("|---|---|---|---|---|---|---|")
    for scenario, tension in TENSIONS.items():
        methods = slerp, functools.partial(spline, tension=tension), lambda keys, _: nrmf_jax.inbetween(model, keys)
        results = [errors(method, chosen, scenario) for method in methods]
        cells = [f"{r[:, n].mean():.{n + 1}f} ± {interval(r[:, n]):.{n + 1}f}" for n in (0, 1) for r in results]
        print(f"| {scenario} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    tyro.cli(main)
