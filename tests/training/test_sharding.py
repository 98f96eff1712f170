"""One real `nrmf train`, by the default recipe, on several arrangements of devices."""

import functools
import json
import os
import socket
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from synthetic import swing, walk
from training import shallow_nrmf
from training.shallow_nrmf import main

from nrmf_jax import load_prior
from nrmf_jax.prior.model import init_prior
from nrmf_jax.training import field_loss, tasks
from nrmf_jax.training.batches import sample_clips, source_frames
from nrmf_jax.training.checkpoints import Progress
from nrmf_jax.training.corpus import build_corpus, save_corpus
from nrmf_jax.training.loop import Budget, make_step
from nrmf_jax.training.negatives import Negatives
from nrmf_jax.training.optimiser import make_optimiser
from nrmf_jax.training.recipes import RECIPES

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharding")
    save_corpus(build_corpus({"a": swing(600), "b": swing(40, 1)}), folder / "train")
    save_corpus(build_corpus({"c": swing(40, 2)}), folder / "val")
    return folder


def command(folder, name, *more):
    options = ["--field-steps", "8", "--field-batch", "16", "--motion-steps", "0", *more]
    return ["train", f"{folder}/train", "--validation", f"{folder}/val", "-o", f"{folder}/{name}.safetensors", *options]


def launch(arguments, *, devices=1, fate="whole"):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    if fate == "whole":  # a doomed run shares its compiled programs with this process
        environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    program = [sys.executable, shallow_nrmf.__file__, fate, *arguments]
    return subprocess.Popen(program, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def launch_two(arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", "2", "--process-id"]
    return [launch([*each, *cluster, str(index)]) for index, each in enumerate(arguments)]


def finish(*processes, status=0):
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == status for process in processes), "\n".join(outputs)
    return outputs


def curves(folder, name):
    return [json.loads(line) for line in (folder / f"{name}.run/curves.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def alone(folder):
    assert main(command(folder, "alone")) == 0
    return load_prior(folder / "alone.safetensors")


def assert_trained_alike(folder, name, alone):
    """Sums in another order round differently, so weights are compared against how far training moved them."""

    def gap(a, b):
        return np.linalg.norm(np.concatenate(jax.tree.leaves(jax.tree.map(lambda a, b: np.ravel(a - b), a, b))))

    other, untrained = load_prior(folder / f"{name}.safetensors"), init_prior(alone.config, alone.skeleton)
    parts = [(*prior.fields, prior.heads) for prior in (alone, other, untrained)]
    for one, several, start in jax.tree.map(np.asarray, list(zip(*parts, strict=True))):
        assert gap(one, several) < 0.01 * gap(one, start)
    assert_allclose(other.statistics.quantiles, alone.statistics.quantiles, rtol=1e-3)
    for one, several in zip(curves(folder, "alone"), curves(folder, name), strict=True):
        assert several["loss"] == pytest.approx(one["loss"], rel=1e-4)
        assert several["validation"] == pytest.approx(one["validation"], rel=1e-4)


def test_eight_devices_train_as_one_does(folder, alone):
    finish(launch(command(folder, "eight"), devices=8))
    assert_trained_alike(folder, "eight", alone)


def test_two_processes_train_as_one_does(folder, alone):
    outputs = finish(*launch_two([command(folder, "two")] * 2))
    assert "pose neighbours" in outputs[0] and "wrote" not in outputs[1]
    assert_trained_alike(folder, "two", alone)


def test_hosts_that_see_different_checkpoints_all_stop(folder, alone):
    for output in finish(*launch_two([command(folder, "alone"), command(folder, "apart")]), status=1):
        assert "do not see the same checkpoints" in output


def test_an_uneven_batch_is_refused_before_any_work(folder, monkeypatch, capsys):
    monkeypatch.setattr(jax, "device_count", lambda: 6)
    assert main(command(folder, "uneven")) == 1
    assert "--field-batch 16 does not divide among 6 devices" in capsys.readouterr().err
    assert not (folder / "uneven.run").exists()


def test_a_killed_run_resumes_to_the_same_result_and_its_curves_plot(folder, alone):
    finish(launch(command(folder, "killed"), fate="doomed"), status=-9)
    assert [record["step"] for record in curves(folder, "killed")] == [2, 4]
    assert main(command(folder, "killed")) == 0
    jax.tree.map(assert_array_equal, load_prior(folder / "killed.safetensors"), alone)
    assert curves(folder, "killed") == curves(folder, "alone")
    assert main(["view", f"{folder}/killed.run/curves.jsonl", "-o", f"{folder}/curves.png"]) == 0
    assert (folder / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_finished_parts_are_not_searched_or_trained_again(folder, alone, capsys):
    assert main(command(folder, "again", "--checkpoints", f"{folder}/alone.run")) == 0
    assert capsys.readouterr().out.split()[0] == "wrote"
    jax.tree.map(assert_array_equal, load_prior(folder / "again.safetensors"), alone)


def test_fine_tuning_starts_from_the_error_of_the_prior_and_adds_dynamics(folder, alone):
    options = "--prior", f"{folder}/alone.safetensors", "--learning-rate", "4e-3", "--dynamics-steps", "8"
    assert main(command(folder, "tuned", *options)) == 0
    before, fields, dynamics = (
        [record["validation"]["error"] for record in curves(folder, name) if record["task"] == part]
        for name, part in [("alone", "fields"), ("tuned", "fields"), ("tuned", "dynamics")]
    )
    assert min(fields) < fields[0] == pytest.approx(min(before))
    assert dynamics[-1] < dynamics[0]
    assert load_prior(folder / "tuned.safetensors").dynamics is not None


def test_a_motion_field_is_added_alike_on_eight_devices_and_after_a_kill(folder, alone):
    def motion(name):
        options = "--prior", f"{folder}/alone.safetensors", "--field-steps", "0", "--motion-steps", "8"
        return command(folder, name, *options, "--motion-batch", "8", "--motion-width", "8")

    finish(launch(motion("many"), devices=8))
    with mock.patch("nrmf_jax.cli.train._describe", interrupt_at_step_5):
        assert main(motion("one")) == 130
    assert main(motion("one")) == 0
    one, many = (load_prior(folder / f"{name}.safetensors") for name in ("one", "many"))
    assert [record["task"] for record in curves(folder, "one")] == ["energy"] * 4 + ["judge"] * 4
    for ours, theirs in zip(curves(folder, "one"), curves(folder, "many"), strict=True):
        assert ours["validation"] == pytest.approx(theirs["validation"], rel=1e-3)
    assert curves(folder, "one")[-1]["validation"]["error"] < curves(folder, "one")[4]["validation"]["error"]
    assert_allclose(one.motion.quantiles, many.motion.quantiles, rtol=1e-2)


def interrupt_at_step_5(record):
    if record.get("step") == 5:
        raise KeyboardInterrupt


@pytest.mark.parametrize(("part", "bfloat16"), [("fields", False), ("initialiser", True), ("energy", True)])
def test_the_sharded_training_step_lowers_for_accelerators(prior, part, bfloat16):
    walks, budget = build_corpus({"walk": walk(150)}), Budget(part=part, steps=9, batch=64, rate=1e-3)
    rng = np.random.default_rng(0)
    if part == "fields":
        model = field_loss.Networks(prior.fields, prior.heads)
        loss = functools.partial(field_loss.field_loss, prior, RECIPES["default"])
        pose, rate = np.zeros((64, 21, 4), "f"), np.zeros((64, 21, 3), "f")
        searched = tuple(Negatives((pose, *[rate] * order), np.zeros(64, "f"), rate) for order in range(3))
        batch = sample_clips(walks, 64, source_frames(field_loss.FRAMES), rng), searched
    else:
        model = prior.motion.energy if part == "energy" else prior.initialiser
        task = (
            tasks.motion_task(prior, walks, walks, budget)
            if part == "energy"
            else tasks.initialiser_task(walks, walks, budget)
        )
        batch = task.batches(rng, slice(None))

        def loss(model, batch, key):
            return task.loss(model, task.examples(batch, key), key)

    optimiser = make_optimiser(budget.rate, budget.steps, bfloat16=bfloat16)
    step = make_step(loss, optimiser, bfloat16=bfloat16)

    def placed(tree, *axes):
        sharding = NamedSharding(AbstractMesh((8,), ("batch",)), PartitionSpec(*axes))
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree)

    state = Progress(model, jax.eval_shape(optimiser.init, model), model, np.float32(0), np.int32(0))
    zero = placed(np.uint32(0))
    leaves, structure = jax.tree.flatten((placed(state), placed(batch, "batch"), zero, zero))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(step(*structure.unflatten(leaves))))
    exported = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves)
    assert (exported.platforms, exported.nr_devices) == (("cuda", "tpu"), 8)
    assert ("bf16" in exported.mlir_module()) == bfloat16
