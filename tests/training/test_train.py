import dataclasses
import json
import shutil
from pathlib import Path

import faiss
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from synthetic import CHAIN, joints_of, quaternions, squats, swing, walk

from nrmf_jax import InputError, Motion, load_prior
from nrmf_jax.body import human
from nrmf_jax.cli import main
from nrmf_jax.training import augment, run_file
from nrmf_jax.training.batches import sample_clips
from nrmf_jax.training.corpus import build_corpus, load_corpus, save_corpus
from nrmf_jax.training.neighbours import Neighbours, read_states
from nrmf_jax.training.schedule import Schedule

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def walks():
    return build_corpus({"slow": walk(150, cadence=0.7), "fast": walk(120, cadence=1.2, stride=0.5)})


@pytest.mark.parametrize(("version", "recorded"), [(1, (30, 30)), (2, (120, 12))])
def test_a_corpus_of_each_version_opens_whole(version, recorded):
    corpus = load_corpus(FIXTURES / f"corpus_v{version}")
    motion = corpus.motion(1)
    assert corpus.recorded_fps == recorded
    assert (motion.skeleton.names, motion.fps) == (swing().skeleton.names, 30)
    assert_allclose(joints_of(motion), joints_of(swing(4, 1)), atol=1e-6)


def test_a_truncated_corpus_is_refused(walks, tmp_path):
    save_corpus(walks, tmp_path / "corpus")
    file = tmp_path / "corpus" / "rotations.npy"
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(InputError, match="nrmf prepare"):
        load_corpus(tmp_path / "corpus")


def test_a_newer_corpus_is_refused(tmp_path):
    file = shutil.copytree(FIXTURES / "corpus_v1", tmp_path / "corpus") / "corpus.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 3}))
    with pytest.raises(InputError, match="upgrade nrmf-jax"):
        load_corpus(file.parent)


@pytest.mark.parametrize("name", ["contacts", "offsets", "translation"])
@pytest.mark.parametrize("cut", [np.s_[1:], np.s_[:, 1:]])
def test_a_corpus_whose_arrays_disagree_is_refused(walks, tmp_path, name, cut):
    save_corpus(dataclasses.replace(walks, **{name: getattr(walks, name)[cut]}), tmp_path / "corpus")
    with pytest.raises(InputError, match=rf"{name}\.npy has shape"):
        load_corpus(tmp_path / "corpus")


def test_each_host_reads_its_rows_of_the_same_batch(walks):
    whole, share = (sample_clips(walks, 6, 9, np.random.default_rng(0), rows) for rows in (slice(None), slice(3, 6)))
    jax.tree.map(lambda a, b: assert_array_equal(a[3:], b), whole, share)


def test_takes_that_were_recorded_slowly_are_drawn_less():
    corpus = build_corpus({"fast": swing(50), "slow": swing(50, np.pi)}, recorded_fps=[120, 10])
    corpus.translation[50:] = 1
    assert sample_clips(corpus, 2000, 3, np.random.default_rng(0)).translation.mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.slow
def test_other_twists_leave_the_joints_and_take_knees_off_their_hinges(walks):
    clip = jax.tree.map(lambda x: x[0], sample_clips(walks, 1, 30, np.random.default_rng(0)))
    varied = jax.jit(jax.vmap(augment.vary_twists, (0, None)))(jax.random.split(jax.random.key(0), 32), clip).rotations
    before, after = (
        joints_of(Motion(human.SKELETON, q.reshape(-1, 22, 4), np.zeros((q.size // 88, 3)), 30.0))
        for q in (clip.rotations, np.array(varied))
    )
    assert np.linalg.norm(after.reshape(32, 30, 22, 3) - before, axis=-1).mean() < 0.01
    off_hinge = np.degrees(2 * np.linalg.norm(varied[:, :, human.indices("knee"), 2:], axis=-1))
    assert 5 < np.percentile(off_hinge, 75) < 25


def test_lying_is_drawn_far_more_often_than_it_occurs():
    lying = walk(100)
    lying.translation[60:, 1] = 0.15
    corpus = build_corpus({"walk": walk(900), "lying": lying})
    usual, favoured = (
        np.mean(sample_clips(corpus, 4000, 5, np.random.default_rng(0), low=low).translation[:, 0, 1] < 0.2)
        for low in (0, 0.3)
    )
    assert favoured == pytest.approx(0.3 + 0.7 * usual, abs=0.03)


def test_straightened_knees_leave_the_feet_where_they_were():
    corpus = build_corpus({"squats": squats()})
    clip = jax.tree.map(lambda x: x[0], sample_clips(corpus, 1, 90, np.random.default_rng(0)))
    varied = jax.jit(jax.vmap(augment.straighten_knees, (0, None)))(jax.random.split(jax.random.key(0), 32), clip)
    least = np.min(2 * np.arcsin(varied.rotations[:, :, 4, 1]), 1)
    assert 4 < np.sum(least < 0.125) < 16 and least.min() > -0.035 and least.max() > 0.29
    before, after = (
        joints_of(Motion(human.SKELETON, np.array(each.rotations), np.array(each.translation), 30.0))[:, human.TOES]
        for each in (clip, jax.tree.map(lambda x: x[least.argmin()], varied))
    )
    assert np.abs(after - before).max() < 0.015


def test_a_checkpoint_of_an_initialiser_from_before_the_denoiser_goes_on_without_one(tmp_path):
    settings = {"initialiser-width": 8}
    assert not run_file.predates(tmp_path, "initialiser", "denoiser-width")
    for more, expected in (({}, True), ({"denoiser-width": 7}, False)):
        run_file.claim(tmp_path, {"initialiser": settings | more})
        (tmp_path / "initialiser" / "2").mkdir(parents=True)
        assert run_file.predates(tmp_path, "initialiser", "denoiser-width") == expected
        (tmp_path / "initialiser" / "2").rmdir()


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


@pytest.mark.slow
def test_the_inverted_index_of_a_large_corpus_finds_the_nearest_pose():
    rng = np.random.default_rng(0)
    rotations, queries = quaternions(rng.normal(0, 0.3, (12_000, 4, 3))), quaternions(rng.normal(0, 0.3, (128, 3, 3)))
    corpus = build_corpus({"noise": Motion(CHAIN, rotations, np.zeros((12_000, 3), "f"), 30.0)})
    index = Neighbours(corpus, 0, np.ones((2, 3), "f"))
    assert isinstance(index.index, faiss.IndexIVF)
    angles = 2 * np.arccos(np.abs(np.einsum("ajq,bjq->abj", np.float64(queries), rotations[1:-1, 1:])).clip(max=1))
    exact = np.linalg.norm(angles, axis=-1).min(1)
    for probes, low, high in [(index.index.nprobe, 0.95, 1), (1, 0.1, 0.8)]:
        index.index.nprobe = probes
        found = float(np.mean(index.nearest((queries,))[0] < exact + 1e-4))
        assert low <= found <= high and index.recall((queries,)) == pytest.approx(found, abs=0.02)


@pytest.mark.slow
def test_fine_tuning_improves_on_the_shipped_prior_and_keeps_the_other_parts(prior, walks, tmp_path):
    save_corpus(walks, tmp_path / "walks")
    command = f"train {tmp_path}/walks --validation {tmp_path}/walks -o {tmp_path}/tuned.safetensors --prior shipped"
    command += " --field-steps 0 --initialiser-steps 24 --initialiser-batch 4"
    assert main(command.split()) == 0
    tuned = load_prior(tmp_path / "tuned.safetensors")
    jax.tree.map(assert_array_equal, (tuned.fields, tuned.dynamics), (prior.fields, prior.dynamics))
    records = [json.loads(line) for line in (tmp_path / "tuned.run/curves.jsonl").read_text().splitlines()]
    assert records[0]["step"] == 0 and records[-1]["validation"]["error"] < records[0]["validation"]["error"]
    assert not np.array_equal(tuned.initialiser.out.kernel[...], prior.initialiser.out.kernel[...])


def test_only_parts_that_the_starting_prior_has_are_tuned_gently(prior):
    schedule = Schedule(field_steps=1, initialiser_steps=1, dynamics_steps=1)
    new = schedule.budgets(prior.skeleton, None)
    tuned = schedule.budgets(prior.skeleton, dataclasses.replace(prior, dynamics=None))
    assert tuned["dynamics"] == new["dynamics"]
    assert all(tuned[part].trained and tuned[part].rate < new[part].rate for part in ("fields", "initialiser"))


def test_the_batch_of_the_dynamics_is_rounded_up_to_the_devices(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 6)
    schedule = Schedule(field_steps=0, initialiser_steps=0, dynamics_steps=1)
    assert schedule.budgets(CHAIN, None)["dynamics"].batch == 1026


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--prior out.safetensors", "pass --overwrite"),
        ("--seed 4294967296", "--seed"),
        ("--learning-rate inf", "--learning-rate"),
        ("--prior shipped --initialiser-width 8", "leave out --initialiser-width"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(walks, tmp_path, monkeypatch, capsys, options, cause):
    monkeypatch.chdir(tmp_path)
    save_corpus(walks, "walks")
    Path("out.safetensors").write_text("mine")
    assert main(f"train walks --validation walks -o out.safetensors {options}".split()) == 1
    assert cause in capsys.readouterr().err
    assert Path("out.safetensors").read_text() == "mine" and not Path("out.run").exists()
