"""The live tracker on a prepared corpus, and `nrmf live` on rendered videos of it.

python -m benchmarks.live CORPUS [--films FOLDER | --updates 100000]
"""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

import jax
import numpy as np
import tyro
from jaxtyping import Float

import nrmf_jax
from benchmarks.accuracy.scenarios import damage
from benchmarks.clips import cut_clips
from benchmarks.speed.timing import race
from nrmf_jax import metrics
from nrmf_jax.body import human, keypoints
from nrmf_jax.body.posing import world_frames
from nrmf_jax.training.corpus import load_corpus

FPS = 30.0
SETTLING = 15  # frames that are not scored
HEADSET = human.per_joint(np.nan, head=0, wrist=0)[:, None]
_BLOCK = 500  # updates that are timed together
_joints = jax.jit(lambda motion: motion.joints()[0])


def follow(tracker: nrmf_jax.Tracker, clip: Float[np.ndarray, "frames 22 3"]) -> Float[np.ndarray, "frames 22 3"]:
    """The joints that each update returns."""
    state, found = tracker.init(), []
    for joints in clip:
        state, motion = tracker.update(state, joints)
        found.append(_joints(motion))
    return np.array(found)


def accuracy(tracker: nrmf_jax.Tracker, truth: Float[np.ndarray, "clips frames 22 3"], delay: int) -> None:
    """Print a row for each kind of damage."""
    inputs = {name: damage(truth, name) for name in ("noise", "gaps")} | {"headset": truth + HEADSET}
    scored = truth[:, SETTLING : truth.shape[1] - delay]
    print("| Input | Error, mm | Acceleration error, m/s² | Foot skate, m/s |\n|---|---|---|---|")
    for name, clips in inputs.items():
        found = np.array([follow(tracker, clip) for clip in clips])[:, SETTLING + delay :]
        error, jitter = (np.linalg.norm(np.diff(found - scored, n, axis=1), axis=-1).mean() for n in (0, 2))
        skate = metrics.foot_skate(found, fps=FPS)
        print(f"| {name} | {1000 * error:.1f} | {FPS**2 * jitter:.1f} | {skate:.2f} |", flush=True)
    print(f"| the true motion | | | {metrics.foot_skate(scored, fps=FPS):.2f} |")


def speed(prior: nrmf_jax.Prior, tracker: nrmf_jax.Tracker, clip: Float[np.ndarray, "frames 22 3"]) -> None:
    """Print the time of an update beside that of a fit of the whole clip."""
    state = tracker.init()
    for joints in clip:
        state = tracker.update(state, joints)[0]
    update, fit = race(lambda: tracker.update(state, joints), lambda: nrmf_jax.fit_joints(prior, clip, floor=0.0))
    print(
        f"An update takes {1000 * update:.1f} ms, and `fit_joints` on {len(clip)} frames {fit / update:.0f} times that."
    )


def endurance(tracker: nrmf_jax.Tracker, truth: Float[np.ndarray, "frames 22 3"], updates: int, delay: int) -> None:
    """Print the error, time and memory at the start and the end of a long run on a clip that goes to and fro."""
    import resource

    loop, rng, state = np.concatenate([truth, truth[-2:0:-1]]), np.random.default_rng(0), tracker.init()
    for first in range(0, updates, _BLOCK):
        started, misses = time.process_time(), []
        for frame in range(first, first + _BLOCK):
            state, motion = tracker.update(state, loop[frame % len(loop)] + rng.normal(0, 0.04, (22, 3)))
            misses.append(
                np.linalg.norm(np.asarray(_joints(motion)) - loop[(frame - delay) % len(loop)], axis=-1).mean()
            )
        if first in (_BLOCK, (updates - 1) // _BLOCK * _BLOCK):
            each, peak = (time.process_time() - started) / _BLOCK, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            print(f"From update {first}: {1000 * np.mean(misses):.1f} mm, {1000 * each:.1f} ms, peak memory {peak}")


def videos(prior: nrmf_jax.Prior, clips: Iterable[nrmf_jax.Motion], folder: Path) -> None:
    """Print the command's error and time for each frame, beside those of decoding and detection alone."""
    from benchmarks.accuracy.detector import LANDMARKS, render
    from nrmf_jax.detect.blazepose import BlazePose
    from nrmf_jax.detect.watching import LoneFollower
    from nrmf_jax.io.detector_files import load_networks
    from nrmf_jax.io.video_file import open_film

    folder.mkdir(parents=True, exist_ok=True)
    detector, rows = BlazePose(load_networks()), []
    for seed, clip in enumerate(clips):
        if not (video := folder / f"live_{seed}.mp4").exists():
            render(video, clip, seed)
        film, stop = open_film(video), _stopwatch()
        follower = LoneFollower(detector, film.size)
        seen = np.array([follower.look(image) for _, image in film.frames()])
        alone, watches, take = stop(), [], video.with_suffix(".npz")

        def log(line: str, watches: list = watches) -> None:
            """The frames begin with one line, and end with the next."""
            watches.append(_stopwatch() if "Ctrl-C" in line else watches[-1]() if "dropped" in line else None)

        nrmf_jax.track_video(prior, video, output=take, realtime=False, log=log)
        truth, found = (
            world_frames(each)[0][:, keypoints.LIMB_JOINTS] for each in (clip, nrmf_jax.read_take(take).motion)
        )
        errors = [metrics.mpjpe(each, truth, align="procrustes") for each in (seen[:, LANDMARKS, 3:], found)]
        rows.append([[errors[0], *alone / film.count], [errors[1], *watches[-2] / film.count]])
    print("| | Aligned error, mm | Time a frame, ms | CPU time a frame, ms |\n|---|---|---|---|")
    for name, row in zip(("The detector alone", "`nrmf live`"), 1000 * np.mean(rows, 0), strict=True):
        print(f"| {name} | {row[0]:.0f} | {row[1]:.1f} | {row[2]:.1f} |")


def _stopwatch() -> Callable[[], Float[np.ndarray, "2"]]:
    """A function that gives the time since now, by the clock and on the CPU."""
    started = np.array([time.perf_counter(), time.process_time()])
    return lambda: np.array([time.perf_counter(), time.process_time()]) - started


def main(
    corpus: tyro.conf.Positional[Path],
    *,
    clips: int = 12,
    delay: int = 3,
    films: Path | None = None,
    updates: int = 0,
) -> None:
    """Measure the tracker.

    Args:
      corpus: The motion to report on.
      clips: How many of three seconds to take from it.
      delay: The tracker's, in frames.
      films: Measure `nrmf live` instead, on videos that are rendered into this folder.
      updates: Run so many updates instead, to see whether they slow down.
    """
    prior, motions = nrmf_jax.load_prior(), cut_clips(load_corpus(corpus), clips)
    truth = np.float32([world_frames(motion)[0] for motion in motions])
    tracker = nrmf_jax.live(prior, fps=FPS, floor=0.0, delay=delay)
    if films:
        videos(prior, motions, films)
    elif updates:
        endurance(tracker, truth[0], updates, delay)
    else:
        accuracy(tracker, truth, delay)
        speed(prior, tracker, damage(truth, "noise")[0])


if __name__ == "__main__":
    tyro.cli(main)
