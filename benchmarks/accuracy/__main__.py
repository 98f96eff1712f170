"""Fits to damaged 3D joints, by every method, on a prepared corpus.

python -m benchmarks.accuracy TEST --train TRAIN [--paper PRIOR] [--tune VALIDATION]
"""

import dataclasses
import json
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import tyro

import nrmf_jax
from benchmarks.accuracy.closed_form import fit_closed_form, tune_closed_form
from benchmarks.accuracy.methods import (
    CLOSED_FORM,
    FULL,
    METHODS,
    SETTINGS,
    before_solving,
    filter_joints,
    gaussian_prior,
)
from benchmarks.accuracy.scenarios import SCENARIOS, damage, scored
from benchmarks.accuracy.tuning import tune_filter, tune_weights
from benchmarks.clips import cut_clips, interval
from nrmf_jax import metrics
from nrmf_jax.fitting.weights import UNGUIDED, Weights
from nrmf_jax.rigs.rig import joint_positions
from nrmf_jax.training.corpus import load_corpus

LEVELS = (0.01, 0.02, 0.08, 0.12)
WITHOUT_FIELDS = "Full method without fields"
SHIPPED = {
    FULL: Weights(),
    "+ those, their heads and the motion field": UNGUIDED,
}  # the library's weights, not the settings
Fitter = Callable[[np.ndarray, str], np.ndarray]


def main(
    corpus: tyro.conf.Positional[Path],
    *,
    train: Path,
    paper: Path | None = None,
    prior: Path | None = None,
    tune: Path | None = None,
    only: tuple[str, ...] = (),
    clips: int = 20,
) -> None:
    """Print the errors as tables.

    Args:
      corpus: The motion to report on.
      train: The motion that the Gaussian prior is fitted to.
      paper: A prior trained with `--recipe nrmf-paper`; without it that row is left out.
      prior: In place of the shipped one.
      tune: Tune on this validation corpus instead, and store the baselines' settings.
      only: Tune, or measure, just the methods whose names contain one of these.
      clips: How many clips of three seconds.
    """
    ours = nrmf_jax.load_prior(prior)
    priors = {"ours": ours, "gaussian": gaussian_prior(ours, load_corpus(train))}
    priors |= {"paper": nrmf_jax.load_prior(paper)} if paper else {}
    methods = {name: method for name, method in METHODS.items() if method.fields in priors}
    source = load_corpus(tune or corpus)
    truth, fps = np.float32([joint_positions(clip) for clip in cut_clips(source, clips)]), source.fps
    settings = json.loads(SETTINGS.read_text()) if SETTINGS.exists() else {}
    cases = {name: damage(truth, name) for name in SCENARIOS[1:]}
    levels = {f"{100 * level:g} cm": damage(truth, "noise", noise=level) for level in LEVELS}

    def chosen(name: str) -> bool:
        return not only or any(part in name for part in only)

    if tune:
        for name in filter(chosen, ["Filter", CLOSED_FORM, *methods]):
            if name == "Filter":
                found = {case: tune_filter(truth, seen, scored(seen, case)) for case, seen in (cases | levels).items()}
            elif name == CLOSED_FORM:
                filters = json.loads(SETTINGS.read_text())["Filter"]
                found = {c: tune_closed_form(truth, seen, scored(seen, c), filters[c]) for c, seen in cases.items()}
            else:
                method = methods[name]
                first = vars(Weights() if method.initialiser else UNGUIDED) | settings.get(name, {})
                found = tune_weights(method, priors[method.fields], truth, fps, first)
            print(name, found, flush=True)
            if name not in SHIPPED:
                SETTINGS.write_text(json.dumps(json.loads(SETTINGS.read_text()) | {name: found}, indent=1) + "\n")
        return

    def solver(name: str, **changes: bool) -> Fitter:
        method, values = METHODS[name], vars(SHIPPED[name]) if name in SHIPPED else settings[name]
        run = dataclasses.replace(method, **changes).run
        return lambda seen, _: joint_positions(jax.device_get(run(priors[method.fields], seen, values, fps)))

    fitters: dict[str, Fitter] = {"Filter": lambda seen, case: filter_joints(seen, **settings["Filter"][case])}
    fitters[CLOSED_FORM] = lambda seen, case: fit_closed_form(seen, **settings[CLOSED_FORM][case])
    fitters |= {name: solver(name) for name in methods if not methods[name].initialiser}
    fitters["Initialiser alone"] = lambda seen, _: np.asarray(
        before_solving(ours, nrmf_jax.Joints(seen), fps, 0.0)[1].anchor.joints
    )[: len(seen)]
    fitters |= {WITHOUT_FIELDS: solver(WITHOUT_FIELDS), FULL: solver(FULL)}
    fitters["Full method with rollout"] = solver(FULL, rollout=True)
    fits = _table({name: fitters[name] for name in fitters if chosen(name)}, cases, truth, fps)
    if only:
        return
    _table({name: fitters[name] for name in ("Filter", "IK with smoothness", FULL)}, levels, truth, None)

    print("Taking the fields out costs, clip by clip:\n")
    for case, seen in cases.items():
        without, full = (_errors(fits[name, case], truth, seen, case) for name in (WITHOUT_FIELDS, FULL))
        print(f"- {case}: {np.mean(without - full):.2f} ± {interval(without - full):.2f} mm")
    print("\n| Hidden legs | Foot skate, m/s | Toe-frames below the floor | Contact accuracy |\n|---|---|---|---|")
    for name, joints in {"Real motion": truth, **{n: fits[n, "legs"] for n in ("Initialiser alone", FULL)}}.items():
        skate, below = metrics.foot_skate(joints, fps=fps), metrics.penetration(joints)["below"]
        print(f"| {name} | {skate:.3f} | {below:.1%} | {metrics.contact_accuracy(joints, truth, fps=fps):.1%} |")


def _errors(fitted: np.ndarray, truth: np.ndarray, seen: np.ndarray, case: str) -> np.ndarray:
    rows = zip(fitted, truth, scored(seen, case), strict=True)
    return 1000 * np.array([metrics.mpjpe(a, b, where=where) for a, b, where in rows])


def _table(fitters: dict[str, Fitter], cases: dict[str, np.ndarray], truth: np.ndarray, fps: float | None) -> dict:
    """Print joint errors, and given `fps` the acceleration error under noise. Returns the fits."""
    columns, fits = [*cases, *["noise, m/s²"] * bool(fps)], {}
    print(f"| Error, mm | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for name, fitter in fitters.items():
        cells = []
        for case, seen in cases.items():
            fits[name, case] = np.stack([fitter(clip, case) for clip in seen])
            errors = _errors(fits[name, case], truth, seen, case)
            cells.append(f"{errors.mean():.1f} ± {interval(errors):.1f}")
        if fps:
            cells.append(f"{metrics.acceleration_error(fits[name, 'noise'], truth, fps=fps):.2f}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print()
    return fits


if __name__ == "__main__":
    tyro.cli(main)
