import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from synthetic import CHAIN, joints_of, quaternions, swing
from training import shallow_nrmf

import nrmf_jax
from nrmf_jax import InputError, geometry
from nrmf_jax.cli import main
from nrmf_jax.prior.measures import measure
from nrmf_jax.prior.model import Prior, PriorConfig, init_prior
from nrmf_jax.training import pose_only, tasks
from nrmf_jax.training.corpus import build_corpus, save_corpus
from nrmf_jax.training.loop import Budget
from nrmf_jax.training.neighbours import Neighbours
from nrmf_jax.training.recipes import RECIPES, Source

SWING = swing(128)
NOISY = np.asarray(geometry.retract(SWING.pose, np.float32(np.random.default_rng(0).normal(0, 0.25, (128, 3, 3)))))
WEIGHTS = np.array([2, 1, 2]) / 3  # the ranks of arm, hand and tail, at unit length
PAPERS = {
    "l1": lambda halves: np.mean(2 * halves, -1),
    "half-l1": lambda halves: np.mean(halves, -1),
    "weighted": lambda halves: np.sqrt(np.sum(WEIGHTS / 2 * halves**2, -1)),
    "cosine": lambda halves: np.mean(1 - np.cos(halves), -1),
}


def half_angles(a, b):
    return np.arccos(np.abs(np.sum(np.float64(a) * b, -1)).clip(max=1))


def exact_prior(metric, projection="guarded"):
    """A prior whose field is the distance from the rest pose."""

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Exact(Prior):
        def distance(self, pose):
            return measure(metric, (geometry.log(pose) ** 2).sum(-1), CHAIN.parents)

    shapes = jax.eval_shape(lambda: init_prior(PriorConfig(metric=metric, projection=projection), CHAIN))
    return Exact(**vars(jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    save_corpus(build_corpus({"swing": SWING}), folder / "corpus")
    return folder


def train(folder, name, options, main=main):
    command = f"train {folder}/corpus --validation {folder}/corpus -o {folder}/{name}.safetensors {options}"
    return main(command.split())


@pytest.fixture(scope="module")
def nrdf(folder):
    options = "--recipe nrdf --distances exponential --distance-scale 0.2 --field-steps 640 --field-batch 32"
    assert train(folder, "nrdf", options) == 0
    return nrmf_jax.load_prior(folder / "nrdf.safetensors")


@pytest.mark.parametrize("metric", PAPERS)
def test_metrics_are_the_papers_and_all_displace_a_pose_alike(metric):
    halves = half_angles(NOISY, SWING.pose)
    assert_allclose(measure(metric, (2 * halves) ** 2, CHAIN.parents), PAPERS[metric](halves), rtol=1e-3)
    length = exact_prior(metric).l2_distance(PAPERS[metric](np.full(3, 0.1)))
    assert length == pytest.approx(0.2 * 3**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "law"), [("half-normal", "halfnorm"), ("exponential", "expon"), ("uniform", "uniform")]
)
def test_algorithm_1_gives_distances_the_chosen_distribution(kind, law):
    clean = np.tile(SWING.pose, (16, 1, 1))
    drawn = pose_only.draw_poses(Source(kind, 0.1), clean, "half-l1", CHAIN.parents, np.random.default_rng(0))
    assert stats.kstest(half_angles(drawn, clean).mean(-1) / 0.1, law).pvalue > 0.01


def test_pose_ndf_labels_average_five_distinct_neighbours():
    index = Neighbours(build_corpus({"swing": SWING}), 0, np.ones((2, 3), "f"), metric="weighted", candidates=32)
    every = PAPERS["weighted"](half_angles(NOISY[1:-1, None], SWING.pose[1:-1]))
    labels = index.nearest((NOISY[1:-1],), hints=index.frames, average=5)[0]
    assert_allclose(labels, np.sort(every)[:, :5].mean(1), rtol=2e-3)


def test_the_true_distance_satisfies_the_eikonal_loss():
    labels = np.float32(PAPERS["weighted"](half_angles(NOISY, [1, 0, 0, 0])))
    prior, batch = exact_prior("weighted"), pose_only.Labelled(NOISY[None], labels[None])
    scores = jax.jit(lambda batch: pose_only.pose_loss(prior, RECIPES["pose-ndf"], (), batch, None))(batch)
    assert scores["eikonal"] < 1e-6 and scores["error"] < 1e-4


def test_half_of_a_batch_is_real_and_the_rest_follows_the_stage():
    pools = [pose_only.Labelled(NOISY, np.full(128, label, "f")) for label in (1, 2, 3)]
    corpus, rng = build_corpus({"swing": SWING}), np.random.default_rng(0)
    batch = pose_only.read_batch(corpus, pools, (0.8, 0, 0.2), 2000, rng, slice(None))
    assert_allclose([np.mean(batch.distance == label) for label in range(4)], [0.5, 0.4, 0, 0.1], atol=0.02)


def test_rdfgrad_lands_on_an_exact_field_when_all_joints_are_equally_far():
    pose = quaternions(0.7 * np.eye(3))
    result = nrmf_jax.project_pose(exact_prior("half-l1", "rdfgrad"), pose, tolerance=1e-3)
    assert result.converged and result.steps == 1


@pytest.mark.slow
def test_a_trained_pose_field_follows_its_labels_and_removes_noise(nrdf):
    labels = half_angles(NOISY[:, None], SWING.pose).mean(-1).min(1)
    assert np.corrcoef(nrmf_jax.pose_distance(nrdf, NOISY), labels)[0, 1] > 0.7
    after = half_angles(nrmf_jax.project_pose(nrdf, NOISY).pose, SWING.pose)
    assert after.mean() < 0.8 * half_angles(NOISY, SWING.pose).mean()


@pytest.mark.slow
def test_a_pose_field_alone_scores_and_fits_but_does_not_sample(nrdf, folder, capsys):
    np.save(folder / "poses.npy", NOISY)
    assert main(["score", str(folder / "poses.npy"), "--json", "--prior", str(folder / "nrdf.safetensors")]) == 0
    assert list(json.loads(capsys.readouterr().out.splitlines()[-1])["fields"]) == ["pose"]
    truth = joints_of(swing(60))
    noisy = truth + np.random.default_rng(0).normal(0, 0.03, truth.shape)
    assert np.abs(nrmf_jax.fit_joints(nrdf, noisy).motion.joints() - truth).mean() < 0.8 * np.abs(noisy - truth).mean()
    with pytest.raises(InputError, match="knows only poses"):
        nrmf_jax.sample_motion(nrdf, jax.random.key(0))


@pytest.mark.slow
def test_nrmf_paper_learns_and_is_judged_on_the_validation_motion(folder):
    assert train(folder, "paper", "--recipe nrmf-paper --field-steps 8 --field-batch 8", shallow_nrmf.main) == 0
    lines = (folder / "paper.run/curves.jsonl").read_text().splitlines()
    errors = [json.loads(line)["validation"]["error"] for line in lines]
    assert errors[-1] < errors[0]

    prior, corpus = nrmf_jax.load_prior(folder / "paper.safetensors"), build_corpus({"swing": SWING})
    bent = dataclasses.replace(corpus, rotations=np.broadcast_to(quaternions([1, 0, 0]), corpus.rotations.shape))
    budget = Budget(part="fields", steps=1, batch=8, rate=1)
    task = tasks.field_task(prior, corpus, bent, RECIPES["nrmf-paper"], budget, 0, lambda record: None)
    velocities = task.validation(np.random.default_rng(0), slice(None))[1][1]
    assert half_angles(velocities.inputs[0], bent.rotations[0, 0]).max() < 0.01 < 0.3 < velocities.distance.min()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--distances uniform", "add --recipe nrdf"),
        ("--recipe nrdf --distance-scale 0", "above 0"),
        ("--prior {}/nrdf.safetensors", "choose the recipe nrdf"),
    ],
)
@pytest.mark.slow
def test_options_that_do_not_suit_the_recipe_are_refused(nrdf, folder, capsys, options, cause):
    assert train(folder, "refused", options.format(folder)) == 1
    assert cause in capsys.readouterr().err
