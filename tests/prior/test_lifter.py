import importlib.resources

import jax
import numpy as np
import pytest
import safetensors.numpy

from nrmf_jax.io.lifter_file import load_lifter, save_lifter
from nrmf_jax.prior.lifter import Seen, _usual_step, lift

UP = np.array([0.0, -1, 0])


def seen(frames):
    rng = np.random.default_rng(0)
    world = rng.normal(0, 0.3, (1, 25, 3)) + rng.normal(0, 0.02, (frames, 25, 3))
    return Seen(*map(np.float32, (world + np.array([0, 0, 4]), world, rng.random((frames, 25)))))


def test_saving_the_shipped_lifter_gives_its_file(tmp_path):
    save_lifter(load_lifter(), tmp_path / "lifter.safetensors")
    shipped = safetensors.numpy.load_file(importlib.resources.files("nrmf_jax") / "assets/lifter.safetensors")
    np.testing.assert_equal(safetensors.numpy.load_file(tmp_path / "lifter.safetensors"), shipped)


@pytest.mark.parametrize("shown", [[], [3], [0, 3, 6, 7, 10], [1, 3, 8], [2, 3, 4, 11]])
def test_the_usual_step_is_the_median_of_the_steps(shown):
    wanted = int(np.median(np.diff(shown))) if len(shown) > 1 else 1
    assert _usual_step(np.isin(np.arange(12), shown)) == wanted


def test_a_frame_depends_only_on_its_neighbours_whatever_the_length():
    clip = seen(40)
    short = lift(load_lifter(), jax.tree.map(lambda x: x[:25], clip), UP, fps=30)
    for whole, part in zip(lift(load_lifter(), clip, UP, fps=30), short, strict=True):
        np.testing.assert_allclose(whole[:15], part[:15], atol=1e-6)


@pytest.mark.slow
def test_batched_gradients_match_finite_differences():
    def height(clip):
        return lift(load_lifter(), clip, UP, fps=30).points[..., 1].sum()

    clip = seen(12)
    gradient = jax.jit(jax.vmap(jax.grad(height)))(jax.tree.map(lambda x: x[None], clip)).landmarks[0]
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    after, before = (height(clip._replace(landmarks=clip.landmarks + sign * step)) for sign in (1, -1))
    assert (after - before) / 2e-3 == pytest.approx(np.linalg.norm(gradient), rel=0.02)
