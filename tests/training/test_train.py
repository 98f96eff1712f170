import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from synthetic import joints_of, swing, walk

from nrmf_jax import InputError, Motion, load_prior
from nrmf_jax.body import human
from nrmf_jax.cli import main
from nrmf_jax.training import augment, loop, train
from nrmf_jax.training.batches import sample_clips
from nrmf_jax.training.corpus import build_corpus, load_corpus, save_corpus
from nrmf_jax.training.neighbours import Neighbours, read_states
from nrmf_jax.training.optimiser import make_optimiser

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def walks():
    return build_corpus({"slow": walk(150, cadence=0.7), "fast": walk(120, cadence=1.2, stride=0.5)})


def test_a_version_1_corpus_opens_whole():
    motion = load_corpus(FIXTURES / "corpus_v1").motion(1)
    assert (motion.skeleton.names, motion.fps) == (swing().skeleton.names, 30)
    assert_allclose(joints_of(motion), joints_of(swing(4, 1)), atol=1e-6)


def test_a_truncated_corpus_is_refused(walks, tmp_path):
    save_corpus(walks, tmp_path / "corpus")
    file = tmp_path / "corpus" / "rotations.npy"
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(InputError, match="nrmf prepare"):
        load_corpus(tmp_path / "corpus")


def test_each_host_reads_its_rows_of_the_same_batch(walks):
    whole, share = (sample_clips(walks, 6, 9, np.random.default_rng(0), rows) for rows in (slice(None), slice(3, 6)))
    jax.tree.map(lambda a, b: assert_array_equal(a[3:], b), whole, share)


def test_mirroring_mirrors_the_joints(walks):
    def joints(clip):
        return joints_of(Motion(human.SKELETON.with_offsets(clip.offsets), clip.rotations, clip.translation, 30.0))

    clip = jax.tree.map(lambda x: x[0], sample_clips(walks, 1, 9, np.random.default_rng(0)))
    assert_allclose(joints(augment.mirror(clip)), joints(clip)[:, human.MIRROR] * [-1, 1, 1], atol=1e-5)


def test_neighbours_are_sought_in_the_joint_space_of_condition_and_value(walks):
    index, frames = Neighbours(walks, 1, np.ones((2, 21), np.float32)), np.arange(10, 26)
    real, others = read_states(walks, frames), read_states(walks, frames + 170)
    swapped = real._replace(velocity=others.velocity)
    assert index.nearest(real)[0].max() < 1e-3 < 0.2 < index.nearest(swapped)[0].min()

    everything = jax.device_get(read_states(walks, index.frames))
    angles = 2 * np.arccos(np.abs(np.einsum("ajq,bjq->abj", swapped.pose, everything.pose)).clip(max=1))
    rates = np.array(swapped.velocity)[:, None] - everything.velocity
    exact = np.sqrt(np.sum((2 * angles) ** 2, -1) + np.sum(rates**2, (-2, -1))).min(1)
    assert_allclose(index.nearest(swapped)[0], exact, rtol=0.01)


def test_fine_tuning_the_shipped_prior_improves_the_part_trained_and_keeps_the_rest(prior, walks, tmp_path, capsys):
    save_corpus(walks, tmp_path / "walks")
    command = f"train {tmp_path}/walks --validation {tmp_path}/walks -o {tmp_path}/tuned.safetensors --start shipped"
    command += " --field-steps 0 --initialiser-batch 4 --rate 2e-4 --initialiser-steps"
    assert main([*command.split(), "24"]) == 0
    tuned = load_prior(tmp_path / "tuned.safetensors")
    jax.tree.map(assert_array_equal, tuned.fields, prior.fields)
    assert not np.array_equal(tuned.initialiser.out.kernel[...], prior.initialiser.out.kernel[...])
    curve = [json.loads(line)["validation"]["loss"] for line in (tmp_path / "tuned.run/curves.jsonl").open()]
    assert curve[-1] < curve[0]
    assert main([*command.split(), "25"]) == 1
    assert "other initialiser_steps" in capsys.readouterr().err


def test_the_training_step_lowers_for_accelerators(prior, walks):
    task, optimiser = (
        train._initialiser_task(walks, walks, train.Schedule(field_steps=0, initialiser_steps=9)),
        make_optimiser(1e-3, 9),
    )
    state = loop._Progress(prior.initialiser, jax.eval_shape(optimiser.init, prior.initialiser), None, 0.0, 0)
    leaves, structure = jax.tree.flatten((state, task.batches(np.random.default_rng(0), slice(8)), 0, 0))
    step = loop.make_step(task.loss, optimiser, bfloat16=True)
    export = functools.partial(jax.export.export, platforms=["cuda", "tpu"])
    exported = export(jax.jit(lambda *x: jax.tree.leaves(step(*structure.unflatten(x)))))(*leaves)
    assert exported.platforms == ("cuda", "tpu") and "bf16" in exported.mlir_module()
