"""The prior in other people's code: as a judge of motion, and as a loss under plain Adam. No solver of ours takes part.

python -m benchmarks.losses CORPUS [--tune]
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tyro
from scipy.ndimage import gaussian_filter1d

import nrmf_jax
from benchmarks.clips import cut_clips
from benchmarks.poses import joint_error, real_and_noisy
from nrmf_jax import Motion, Prior, geometry, metrics
from nrmf_jax.body import human
from nrmf_jax.prior.losses import MOTION_SCALE, POSE_SCALE, Scale, clip_losses, pose_losses
from nrmf_jax.training.corpus import load_corpus

STEPS = 200
LEVER = 0.3  # metres of the root's error for each radian of the joints'
LEGS = np.isin(np.arange(22), human.indices("hip", "knee", "ankle", "foot"))[:, None]
# Radians per axis that last about half a second, and that change with every frame.
ERRORS = {"slow noise, 0.1 rad": (0.1, 0.03), "slow noise, 0.04 rad": (0.04, 0.012), "white noise, 0.1 rad": (0.0, 0.1)}


def noise(shape: tuple[int, ...], slow: float, white: float) -> np.ndarray:
    lasting, fleeting = np.random.default_rng(0).normal(size=(2, *shape))
    lasting = gaussian_filter1d(lasting, 4, axis=1, mode="wrap")
    return np.float32(slow * lasting / lasting.std() + white * fleeting)


def moved(clips: Motion, step: jax.Array) -> Motion:
    """After a turn of each joint and, last, a shift of the root."""
    rotations = geometry.retract(clips.rotations, step[..., :-1, :])
    return Motion(clips.skeleton, rotations, clips.translation + LEVER * step[..., -1, :], clips.fps)


def faults(clips: Motion) -> Iterator[tuple[str, Motion]]:
    q, path, time = clips.rotations, clips.translation, np.arange(clips.frames)[:, None] / clips.fps
    changed = {
        "skating at 0.25 m/s": (q, path + 0.25 * time * [0.6, 0, 0.8]),
        "bobbing up and down by 6 cm": (q, path + 0.06 * np.sin(7 * time) * [0, 1, 0]),
        "horizontal root translation halved": (q, path * [0.5, 1, 0.5]),
        "stiff legs": (np.where(LEGS, geometry.slerp(q, q[:, :1], 0.6), q), path),
        "another's legs": (np.where(LEGS, np.roll(q, 1, 0), q), path),
        "legs 0.2 s late": (np.where(LEGS, q[:, np.maximum(np.arange(clips.frames) - 6, 0)], q), path),
        "slow rotation noise of 0.05 rad": (geometry.retract(q, noise((*q.shape[:3], 3), 0.05, 0)), path),
    }
    for name, arrays in changed.items():
        yield name, Motion(clips.skeleton, *map(np.float32, arrays), clips.fps)


def judge(prior: Prior, clips: Motion) -> None:
    """A fault counts where it moves the ankles by 3 cm."""
    fields = {
        "Motion field": lambda m: nrmf_jax.motion_distance(prior, m).mean(1),
        "Pose field": lambda m: nrmf_jax.pose_distance(prior, m.pose).mean(1),
    }
    print(f"| AUROC | {' | '.join(fields)} |\n|---|---|---|")
    for name, faulty in faults(clips):
        counts = (
            np.linalg.norm(faulty.joints() - clips.joints(), axis=-1)[..., human.indices("ankle")].mean((1, 2)) > 0.03
        )
        signs = (np.sign(field(faulty)[counts][None] - field(clips)[:, None]) for field in fields.values())
        print(f"| {name} |", *(f"{(1 + sign.mean()) / 2:.2f} |" for sign in signs))
    projected = nrmf_jax.project_motion(prior, clips)
    print(f"\n`project_motion` leaves {np.mean(projected.steps == 0):.0%} of the real clips untouched", end="")
    print(f", and moves all by {1000 * metrics.mpjpe(projected.motion.joints(), clips.joints()):.1f} mm on average.\n")


def minimise(loss: Callable, shape: tuple[int, ...]) -> jax.Array:
    adam, start = optax.adam(optax.cosine_decay_schedule(0.3, STEPS)), jnp.zeros(shape)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        update, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return (carry[0] + update, state), None

    return jax.lax.scan(step, (start, adam.init(start)), length=STEPS)[0][0]


@jax.jit
def descend_motion(prior: Prior, seen: Motion, units: jax.Array, data: float, scale: Scale) -> jax.Array:
    def loss(x: jax.Array) -> jax.Array:
        return data * jnp.sum(x**2) / 2 + clip_losses(prior, moved(seen, units * x), None, None, scale).sum()

    return moved(seen, units * minimise(loss, (*seen.rotations.shape[:2], 23, 3))).joints()


@jax.jit
def descend_pose(prior: Prior, seen: jax.Array, unit: float, scale: Scale) -> jax.Array:
    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum(x**2) / 2 + pose_losses(prior, geometry.retract(seen, unit * x), scale).sum()

    return geometry.retract(seen, unit * minimise(loss, (*seen.shape[:2], 3)))


def main(
    corpus: tyro.conf.Positional[Path],
    *,
    clips: int = 12,
    judged: int = 48,
    tune: bool = False,
    prior: Path | None = None,
) -> None:
    """Print the tables of docs/losses.md. `--tune`, on the validation corpus, adds columns for other scales."""
    model, takes = nrmf_jax.load_prior(prior), load_corpus(corpus)
    many = jax.tree.map(lambda *leaves: np.stack(leaves), *cut_clips(takes, judged))
    judge(model, many)

    def scales(usual: Scale) -> list[Scale]:
        return [
            Scale(usual.weight * a, usual.knee * b)
            for a, b in ((1, 1), (0.5, 1), (2, 1), (2, 0.25))[: None if tune else 1]
        ]

    real = jax.tree.map(lambda leaf: leaf[:clips], many)
    cases = {
        name: (
            moved(real, noise((clips, real.frames, 23, 3), *sizes)),
            np.full((23, 1), max(sizes), "f"),
            1.0,
            np.s_[:],
        )
        for name, sizes in ERRORS.items()
    }
    straight = Motion(
        real.skeleton, np.float32(np.where(LEGS, [1, 0, 0, 0], real.rotations)), real.translation, real.fps
    )
    leg_units = np.float32(0.1 * np.vstack([LEGS, [0]]))
    cases["legs reset to rest, no data term, leg error only"] = straight, leg_units, 0.0, human.LEGS
    print("| Joint error, mm | Before | After, at a weight of 1 |\n|---|---|---|")
    for name, (seen, units, data, scored) in cases.items():
        found = [seen.joints(), *(descend_motion(model, seen, units, data, scale) for scale in scales(MOTION_SCALE))]
        errors = (1000 * metrics.mpjpe(each[..., scored, :], real.joints()[..., scored, :]) for each in found)
        print(f"| `motion_loss`: {name} |", *(f"{error:.0f} |" for error in errors), flush=True)
    for level in (0.05, 0.1, 0.25):
        truth, seen = real_and_noisy(takes, 256, level)
        found = [seen, *(descend_pose(model, seen, level, scale) for scale in scales(POSE_SCALE))]
        print(
            f"| `pose_loss`: {level:g} rad |", *(f"{joint_error(human.SKELETON, each, truth):.0f} |" for each in found)
        )


if __name__ == "__main__":
    tyro.cli(main)
