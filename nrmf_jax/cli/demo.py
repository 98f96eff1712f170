"""`nrmf demo`."""

from pathlib import Path
from typing import TYPE_CHECKING

import nrmf_jax
from nrmf_jax import InputError
from nrmf_jax.cli._options import Output

if TYPE_CHECKING:
    import numpy as np

SECONDS = 3.0
SEED = 2
NOISE = 0.04  # metres per axis
WILD = 0.02  # the share of points that are thrown far off
HIDDEN = ("left_knee", "left_ankle", "left_foot")


def main(*, output: Output = Path("nrmf-demo"), seed: int = SEED) -> None:
    """Damage a motion that the prior made, repair it, and draw the result. Needs no download.

    Args:
      output: The folder for the picture, the page and the motions.
      seed: Another number gives another motion.
    """
    if not 0 <= seed < 2**32:
        raise InputError(f"the seed is {seed}; give one from 0 to 2^32")
    if output.is_file():
        raise InputError(f"{output}: is a file; name a folder for the demo's results")
    print(f"Generating {SECONDS:g} s of motion. The first run compiles, which takes most of a minute.", flush=True)

    import jax
    import numpy as np

    from nrmf_jax import metrics, viz

    prior = nrmf_jax.load_prior()
    original = jax.device_get(nrmf_jax.sample_motion(prior, jax.random.key(seed), seconds=SECONDS).motion)
    truth = np.asarray(original.joints())
    damaged = _damage(truth, [prior.skeleton.names.index(name) for name in HIDDEN], np.random.default_rng(seed))
    seen = np.isfinite(damaged).all(-1)
    nrmf_jax.write_take(output / "original.npz", original)
    np.save(output / "damaged.npy", damaged)
    print(f"Damaging its joints: {100 * NOISE:g} cm of noise, {WILD:.0%} wild points, and a leg hidden for a second.")
    print("Repairing them with fit_joints.", flush=True)
    repaired = jax.device_get(nrmf_jax.fit_joints(prior, damaged, fps=original.fps).motion)
    joints = np.asarray(repaired.joints())

    before, after = (1000 * metrics.mpjpe(each, truth, where=seen) for each in (damaged, joints))
    whole = seen.all(0)
    rough, smooth = (
        metrics.acceleration_error(x[:, whole], truth[:, whole], fps=original.fps) for x in (damaged, joints)
    )
    print(f"\n{'mean error':24}{'before':>9}{'after':>9}")
    print(f"{'visible joints, mm':24}{before:9.1f}{after:9.1f}")
    print(f"{'hidden joints, mm':24}{'missing':>9}{1000 * metrics.mpjpe(joints, truth, where=~seen):9.1f}")
    print(f"{'acceleration, m/s^2':24}{rough:9.1f}{smooth:9.1f}\n")
    print("The prior made this motion itself, so this shows the tools at work and is no measure of their accuracy.")

    rows = {"damaged": damaged, "repaired": repaired, "original, made by the prior": original}
    body = nrmf_jax.load_body()
    nrmf_jax.write_take(output / "repaired.npz", repaired)
    viz.contact_sheet(rows, body).save(output / "demo.png")
    (output / "demo.html").write_text(viz.page(rows, body, title="nrmf demo"), "utf-8")
    print(f"Wrote {output / 'demo.png'}. Open {output / 'demo.html'} in a browser to see it move.")
    print(f"The same repair as a command: nrmf fit {output / 'damaged.npy'} -o {output / 'repaired.npz'}")


def _damage(joints: "np.ndarray", hidden: list[int], rng: "np.random.Generator") -> "np.ndarray":
    wild = rng.random((*joints.shape[:2], 1)) < WILD
    damaged = joints + rng.normal(size=joints.shape) * (NOISE + 0.25 * wild)
    damaged[len(joints) // 3 : 2 * len(joints) // 3, hidden] = float("nan")
    return damaged.astype("float32")
