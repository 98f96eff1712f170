"""Fits to markers, point clouds and single poses, each beside the same solver without the prior.

python -m benchmarks.accuracy.surface markers CORPUS/test
python -m benchmarks.accuracy.surface clouds CORPUS/test
python -m benchmarks.accuracy.surface poses CORPUS/test CORPUS/train
python -m benchmarks.accuracy.surface c3d DATA

With `--tune` and the validation corpus, the first three try every candidate setting instead.

`poses` seeks the nearest pose in every twentieth training frame.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tyro
from tyro.conf import Positional

import nrmf_jax
from benchmarks.accuracy.methods import FIELDS
from benchmarks.accuracy.surface_scenes import scan, wear_markers
from benchmarks.clips import cut_clips, interval
from nrmf_jax import Motion, Prior, metrics
from nrmf_jax.body import human
from nrmf_jax.body.marker_sets import VICON
from nrmf_jax.body.model import BodyModel
from nrmf_jax.body.posing import world_frames
from nrmf_jax.detect.markers import read_marker_take
from nrmf_jax.fitting.weights import CLOUDS, MARKERS, MOTION, POSING, Weights
from nrmf_jax.tasks import poses as ik
from nrmf_jax.training.corpus import load_corpus

LIMBS = human.indices("hip", "knee", "ankle", "shoulder", "elbow", "wrist")
# Without the prior there are no fields, no initialiser and no predicted contacts. Smoothness, the floor and a pull
# towards the mean pose remain.
_UNLEARNED = dict.fromkeys((*FIELDS, *MOTION, "root_motion", "contact", "contact_height"), 0.0)
# The candidates without the prior. The first of each was best on validation motion.
_PLAIN_MARKERS = ({"anchor_rotation": 1.0}, {"anchor_rotation": 10.0}, {"anchor_rotation": 50.0})
_PLAIN_CLOUDS = ({"anchor_rotation": 100.0}, {"anchor_rotation": 20.0})
_PLAIN_SPREADS = (0.15, 0.3, 0.5, 0.7)
_VISIBLE = {
    "One arm hidden": ~np.isin(human.NAMES, ("left_elbow", "left_wrist")),
    "End effectors only": np.isin(np.arange(22), human.indices("head", "wrist", "ankle")),
    "Legs hidden": ~np.isin(np.arange(22), human.LEGS),
}


def hidden_markers(corpus: Positional[Path], *, clips: int = 8, tune: bool = False) -> None:
    """HuMoR's task: markers are hidden wherever they are below 0.9 m. The floor is known."""

    def observe(body: BodyModel, clip: Motion, betas: np.ndarray, rng: np.random.Generator) -> Callable:
        worn = wear_markers(body, clip, betas, rng)
        seen = np.where(worn[..., 1:2] < 0.9, np.nan, worn)

        def score(prior: Prior, weights: Weights) -> list[float]:
            fit = _fit(prior, nrmf_jax.Markers(seen, VICON), weights, fps=clip.fps, floor=0.0)
            errors, hidden = np.linalg.norm(fit.markers - worn, axis=-1), np.isnan(seen[..., 0])
            legs = metrics.mpjpe(_joints(fit.motion)[:, human.LEGS], _joints(clip)[:, human.LEGS])
            vertices = metrics.vertex_error(fit.motion, clip, body, true_betas=betas)
            skate = metrics.foot_skate(_joints(fit.motion), fps=clip.fps)
            return [errors[hidden].mean(), errors[~hidden].mean(), legs, vertices, skate]

        return score

    columns = ["Hidden markers, mm", "Visible markers, mm", "Leg joints, mm", "Vertices, mm", "Foot skate, mm/s"]
    _compare("Markers hidden below 0.9 m", columns, observe, corpus, clips, MARKERS, _PLAIN_MARKERS, tune)


def clouds(corpus: Positional[Path], *, clips: int = 4, tune: bool = False) -> None:
    """One depth camera's points, with no keypoints, first pose, shape or floor given."""

    def observe(body: BodyModel, clip: Motion, betas: np.ndarray, rng: np.random.Generator) -> Callable:
        seen, sensor = scan(body, clip, betas, rng)
        points = nrmf_jax.observe_points(body, seen, fps=clip.fps, sensor=sensor)

        def score(prior: Prior, weights: Weights) -> list[float]:
            fit = _fit(prior, points, weights, fps=clip.fps, floor="estimate")
            vertices = metrics.vertex_error(fit.motion, clip, body, betas=fit.betas, true_betas=betas)
            return [vertices, metrics.mpjpe(_joints(fit.motion)[:, LIMBS], _joints(clip)[:, LIMBS]), fit.residual]

        return score

    columns = ["Vertices, mm", "Limb joints, mm", "Point-to-mesh distance, mm"]
    _compare("Single-view point clouds", columns, observe, corpus, clips, CLOUDS, _PLAIN_CLOUDS, tune)


def poses(
    corpus: Positional[Path], training: Positional[Path], *, targets: int = 24, count: int = 8, tune: bool = False
) -> None:
    """NRDF's three settings of inverse kinematics. FID is against all of the corpus, and its interval is not given."""
    prior, real, known = nrmf_jax.load_prior(), load_corpus(corpus), load_corpus(training).rotations[::20, 1:]
    skeleton, frames = prior.skeleton, np.linspace(0, len(real.rotations) - 1, targets).astype(int)
    truth = _joints(Motion(skeleton, real.rotations[frames], real.translation[frames], real.fps))
    sites = ik.find_sites(skeleton, skeleton.names)
    methods = [(True, spread) for spread in ((ik.SPREAD, 0.3, 0.5, 0.9) if tune else (ik.SPREAD,))]
    methods += [(False, spread) for spread in _PLAIN_SPREADS[: None if tune else 1]]
    rows = []
    for setting, visible in _VISIBLE.items():
        for learned, spread in methods:
            weights, found = POSING if learned else POSING.replace(**_UNLEARNED), []
            for seed, joints in enumerate(np.where(visible[:, None], truth, np.nan).astype(np.float32)):
                starts = ik.draw_starts(prior, jax.random.split(jax.random.key(seed), count), spread, learned)
                found.append(jax.device_get(ik.solve_from(prior, starts, joints, sites, skeleton.offsets, weights)))
            solutions = np.array([each.rotations[:, 1:] for each in found])
            rows.append([
                setting,
                _name(learned, {"spread": spread} if tune else {}),
                f"{metrics.pose_fid(solutions, real.rotations[:, 1:], skeleton):.3f}",
                _mean([100 * metrics.apd(each, skeleton) for each in solutions]),
                _mean(metrics.nearest_distance(solutions, known).mean(1), 3),
                _mean([1000 * each.residual.mean() for each in found]),
            ])  # fmt: skip
    own = real.rotations[frames, 1:]
    fid = metrics.pose_fid(own, real.rotations[:, 1:], skeleton)
    rows.append(["The real poses", "", f"{fid:.3f}", "", _mean(metrics.nearest_distance(own, known), 3), ""])
    columns = ["Method", "FID, m²", "APD, cm", "Nearest training pose, rad", "Distance from targets, mm"]
    _table([f"{count} solutions for each of {targets} poses", *columns], rows)


def c3d(data: Positional[Path], *, files: tuple[str, ...] = ("cmu_135_02",)) -> None:
    """Real takes with no options, against CMU's own solve where there is one. Nothing is aligned but the axes."""
    prior, rows = nrmf_jax.load_prior(), []
    for name in files:
        take = read_marker_take(data / "formats" / "markers" / f"{name}.c3d")
        fit = nrmf_jax.fit_markers(prior, take.positions, take.labels, fps=take.fps)
        solve, cells = data / "cmu" / "test" / f"{name.removeprefix('cmu_')}.amc", ["", "", ""]
        if solve.exists():
            # CMU's (x, y, z) is the C3D's (y, z, x), and so our (-z, y, x).
            ours, theirs = _joints(fit.motion)[..., ::-1] * [-1, 1, 1], _joints(nrmf_jax.read_take(solve).motion)
            errors = 1000 * np.linalg.norm(ours - theirs, axis=-1).mean(0)
            parts = ("hip", "knee", "ankle", "shoulder", "elbow", "wrist")
            cells = [
                f"{errors[LIMBS].mean():.1f}",
                ", ".join(f"{p} {errors[human.indices(p)].mean():.0f}" for p in parts),
            ]
            bands = take.positions[:, [[take.labels.index(f"{side}WR{end}") for end in "AB"] for side in "LR"]].mean(2)
            wrists = (each[:, human.indices("wrist"), ::-1] * [1, 1, -1] for each in (ours, theirs))
            cells.append(", ".join(f"{1000 * metrics.mpjpe(each, bands):.0f}" for each in wrists))
        rows.append([f"`{name}.c3d`", str(len(take.positions)), f"{1000 * fit.residual:.1f}", *cells])
    _table(
        [
            "File",
            "Frames",
            "Marker residual, mm",
            "Distance from CMU's limb joints, mm",
            "By joint",
            "Wrist to its markers, mm: ours, CMU's",
        ],
        rows,
    )


def _compare(
    title: str,
    columns: list[str],
    observe: Callable,
    corpus: Path,
    count: int,
    weights: Weights,
    plain: Sequence[dict],
    tune: bool,
) -> None:
    prior, body, rng = nrmf_jax.load_prior(), nrmf_jax.load_body(), np.random.default_rng(0)
    scenes = [observe(body, clip, rng.normal(0, 0.7, 10), rng) for clip in cut_clips(load_corpus(corpus), count)]
    methods = {_name(True, {}): (prior, weights)}
    for setting in plain if tune else plain[:1]:
        method = dataclasses.replace(prior, initialiser=None), weights.replace(**_UNLEARNED | setting)
        methods[_name(False, setting if tune else {})] = method
    rows = (
        [name, *map(_mean, 1000 * np.array([score(*method) for score in scenes]).T)] for name, method in methods.items()
    )
    _table([f"{title}, {len(scenes)} clips", *columns], rows)


def _fit(prior: Prior, seen: nrmf_jax.Observation, weights: Weights, **options: Any) -> nrmf_jax.Fit:
    """With the stages that users get, whether or not the prior has an initialiser."""
    return nrmf_jax.fit(prior, seen, weights=weights, solver=seen.default_solver, **options)


def _joints(motion: Motion) -> np.ndarray:
    return world_frames(motion)[0]


def _name(learned: bool, setting: dict) -> str:
    return ("With the prior" if learned else "Without") + "".join(f", {k} {v:g}" for k, v in setting.items())


def _mean(values: Sequence[float], digits: int = 1) -> str:
    return f"{np.mean(values):.{digits}f} ± {interval(np.asarray(values)):.{digits}f}"


def _table(header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    tyro.extras.subcommand_cli_from_dict({"markers": hidden_markers, "clouds": clouds, "poses": poses, "c3d": c3d})
