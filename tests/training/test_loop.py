"""The loop's decisions, on a linear model that should map 1 to 1."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest

from nrmf_jax import InputError
from nrmf_jax.training.curves import read_curves
from nrmf_jax.training.loop import Budget, Task, descend


def loss(weight, batch, key):
    error = jnp.mean((weight - batch) ** 2)
    return {"loss": error, "error": error, "undefined": jnp.nan}


def run(targets, *, held_out=1.0, trained=False, folder=None):
    targets, records = iter(targets), []
    task = Task(
        loss=loss,
        batches=lambda *_: np.full(2, next(targets), "f"),
        validation=lambda *_: np.full(2, held_out, "f"),
    )
    budget = Budget(part="fields", steps=12, batch=2, rate=0.1, trained=trained)
    weight = descend(jnp.zeros(()), lambda: task, budget, seed=0, bfloat16=False, folder=folder, report=records.append)
    return weight, [record for record in records if "validation" in record]


def test_a_step_that_is_not_finite_is_skipped_and_reported():
    weight, records = run([1] * 4 + [np.nan] + [1] * 7)
    assert 0.1 < weight < 1
    assert [record["skipped"] for record in records] == [0, 1, 1, 1]


def test_a_whole_period_of_skipped_steps_ends_the_run_at_once(tmp_path):
    with pytest.raises(InputError, match=r"from 4 to 6 was finite.*`learning_rate`, and delete"):
        run([1] * 3 + [np.nan] * 3, folder=tmp_path)


def test_a_validation_error_that_is_not_finite_ends_the_run():
    with pytest.raises(InputError, match=r"not finite at step 3.*`learning_rate`$"):
        run([1] * 3, held_out=np.nan)


def test_a_trained_model_is_kept_if_training_only_harms_it():
    assert run(itertools.repeat(-1))[0] < 0
    weight, records = run(itertools.repeat(-1), trained=True)
    assert weight == 0
    assert [record["step"] for record in records if record["best"]] == [0]


def test_curves_are_strict_json(tmp_path):
    run(itertools.repeat(1), trained=True, folder=tmp_path)
    for line in (tmp_path / "curves.jsonl").read_text().splitlines():
        assert json.loads(line, parse_constant=pytest.fail)["validation"]["undefined"] is None
    assert list(read_curves(tmp_path / "curves.jsonl")["fields"]) == [0, 3, 6, 9, 12]
