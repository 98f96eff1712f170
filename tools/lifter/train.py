"""Train the lifter on what BlazePose saw of filmed takes, and on many more takes with such errors or simulated ones.

python -m tools.lifter.train CORPUS FILMED FILMED_VALIDATION nrmf_jax/assets/lifter.safetensors
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import tyro
from flax import nnx

from nrmf_jax import geometry, metrics
from nrmf_jax.body import keypoints
from nrmf_jax.io.lifter_file import load_lifter, save_lifter
from nrmf_jax.prior import precision
from nrmf_jax.prior.lifter import JOINTS, POINTS, Lifter, virtual_camera
from nrmf_jax.training.corpus import load_corpus
from nrmf_jax.training.optimiser import make_optimiser
from tools.lifter import examples
from tools.lifter.examples import Batch
from tools.lifter.film import draw_bodies, in_cameras, read_filmed

WIDTH, BLOCKS = 320, 4
RATE, REFINING_RATE = 7e-3, 3e-3
UP = np.array([0, -1, 0], np.float32)
# Rows of a batch: filmed, with the errors of a like pose that was filmed, and from a simulated detector.
FILMED, BORROWED, SIMULATED = 256, 384, 384
_MODES = {"2D and 3D": 0.4, "2D": 0.3, "3D": 0.3}


def _loss(lifter: Lifter, batch: Batch, bfloat16: bool) -> jax.Array:
    lifted = (precision.in_bfloat16(lifter) if bfloat16 else lifter)(batch.seen, UP)
    misses = (lifted.points - batch.points) @ virtual_camera(batch.seen, UP).mT
    parts = jnp.stack([geometry.safe_norm(misses[..., :2]) / 2**0.5, jnp.abs(misses[..., 2])], -1)
    calibration = jax.lax.stop_gradient(parts) / lifted.spread + jnp.log(lifted.spread)
    weights = np.where(np.arange(POINTS) < JOINTS, 12, 4) + 12 * np.isin(np.arange(POINTS), keypoints.LIMB_JOINTS)
    tilt = geometry.safe_norm(lifted.up - batch.up)
    return jnp.mean(weights * geometry.safe_norm(misses)) + 0.1 * calibration.mean() + tilt.mean()


def _aligned_error(lifter: Lifter, batch: Batch) -> float:
    found, truth = (np.asarray(x)[:, keypoints.LIMB_JOINTS] for x in (lifter(batch.seen, UP).points, batch.points))
    return 1000 * metrics.mpjpe(found, truth, align="procrustes")


def main(
    corpus: Path,
    filmed: Path,
    validation: Path,
    output: Path,
    /,
    *,
    steps: int = 7000,
    clips: int = 32_768,
    refine: bool = False,
    bfloat16: bool = False,
) -> None:
    """Train for `steps` batches, on the filmed clips and on so many others. `refine` starts from the shipped lifter."""
    rng, takes = np.random.default_rng([1 << 20, refine]), load_corpus(corpus)
    real, held_out = (examples.of_filmed(read_filmed(folder)) for folder in (filmed, validation))
    others = [examples.of_filmed(in_cameras(draw_bodies(takes, 1024, rng), rng)) for _ in range(clips // 1024)]
    pool = examples.Pool.of(real, jax.tree.map(lambda *parts: np.concatenate(parts), *others))
    checks = {mode: examples.only(held_out.taps(held_out.found).examples(), mode) for mode in _MODES}

    def draw() -> Batch:
        own, borrowed = real.taps(rng.choice(real_rows, FILMED)), pool.borrow(BORROWED, rng)
        detected = jax.tree.map(lambda *parts: np.concatenate(parts), own.examples(), borrowed.examples())
        modes = rng.choice(list(_MODES), FILMED + BORROWED, p=list(_MODES.values()))
        parts = examples.thin(examples.only(detected, modes), rng), examples.simulate(pool.borrow(SIMULATED, rng), rng)
        return examples.mirror_half(jax.tree.map(lambda *each: np.concatenate(each), *parts), rng)

    lifter = load_lifter() if refine else Lifter(WIDTH, BLOCKS, rngs=nnx.Rngs(0))
    optimiser = make_optimiser(REFINING_RATE if refine else RATE, steps, bfloat16=bfloat16)
    real_rows = real.found
    state = jax.jit(optimiser.init)(lifter)

    @jax.jit
    def advance(lifter: Lifter, state: optax.OptState, batch: Batch) -> tuple[Lifter, optax.OptState]:
        updates, state = optimiser.update(jax.grad(_loss)(lifter, batch, bfloat16), state, lifter)
        return optax.apply_updates(lifter, updates), state

    for step in range(steps + 1):
        lifter, state = advance(lifter, state, draw()) if step else (lifter, state)
        if step % 500 == 0 or step == steps:
            errors = (f"{mode} {_aligned_error(lifter, batch):.1f}" for mode, batch in checks.items())
            print(f"{step}: aligned error in mm from BlazePose's", ", ".join(errors), flush=True)
            save_lifter(lifter, output)


if __name__ == "__main__":
    tyro.cli(main)
