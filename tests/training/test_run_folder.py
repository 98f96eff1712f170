import dataclasses
import importlib
import json
import os
import shutil
import warnings
from pathlib import Path

import faiss
import jax
import numpy as np
import pytest
import threadpoolctl

from nrmf_jax import InputError
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.prior.model import PriorConfig, init_prior
from nrmf_jax.training.corpus import load_corpus
from nrmf_jax.training.curves import read_curves
from nrmf_jax.training.recipes import RECIPES
from nrmf_jax.training.schedule import Schedule
from nrmf_jax.training.train import train

FIXTURES = Path(__file__).parents[1] / "fixtures"
CORPUS = load_corpus(FIXTURES / "corpus_v1")
# The smallest field that has a layer for each optimiser. `run_v1` is this run, interrupted after step 4.
RECIPE = dataclasses.replace(RECIPES["pose-ndf"], fields=(FieldConfig(hidden=(64, 64), output="scalar"),))


def run(folder, *, corpus=CORPUS, validation=CORPUS, start=None, report=lambda record: None, **changes):
    schedule = Schedule(**{"field_steps": 8, "initialiser_steps": 0, "field_batch": 8, "rate": 4e-3} | changes)
    return train(corpus, validation, schedule, recipe=RECIPE, start=start, folder=folder, report=report)


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(FIXTURES / "run_v1", tmp_path / "run"))


def process_state():
    pools = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return dict(os.environ), list(warnings.filters), dict(jax.config.values), faiss.omp_get_max_threads(), pools


@pytest.mark.slow
def test_a_version_1_run_resumes_to_what_an_unbroken_one_gives_and_leaves_the_process_alone(stored):
    importlib.import_module("orbax.checkpoint")  # which defines options of JAX
    records, before = [], process_state()
    resumed = run(stored, report=records.append, initialiser_batch=7)  # which the fields do not depend on
    assert next(record["step"] for record in records if "step" in record) == 5
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), resumed, run(None))
    assert list(read_curves(stored / "curves.jsonl")["fields"]) == [2, 4, 6, 8]
    assert process_state() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("calibration", "fps", "note"),
    [
        ("auto", 30.0, "are kept"),
        ("keep", 0.01, ""),
        ("new", 30.0, "percentile 95 is"),
        ("auto", 0.01, "percentile 95 is"),
    ],
)
def test_fine_tuning_says_whether_it_calibrates_again(caplog, calibration, fps, note):
    """The slow rate makes the same few frames a long validation corpus."""
    corpus = dataclasses.replace(CORPUS, fps=fps)
    start = init_prior(PriorConfig(fps=fps, fields=RECIPE.fields, metric=RECIPE.metric), CORPUS.skeleton)
    tuned = run(None, corpus=corpus, validation=corpus, start=start, calibration=calibration)
    kept = all(map(np.array_equal, tuned.statistics, start.statistics))
    assert kept == ("percentile 95" not in note)
    assert note in caplog.text and ("percentiles" in caplog.text) == bool(note)


@pytest.mark.parametrize("role", ["corpus", "validation"])
@pytest.mark.parametrize("array", ["rotations", "translation", "offsets"])
def test_a_run_refuses_other_data(stored, role, array):
    changed = np.array(getattr(CORPUS, array))
    changed.flat[-1] += 0.01
    with pytest.raises(InputError, match=f"trained with another `{role}`;"):
        run(stored, **{role: dataclasses.replace(CORPUS, **{array: changed})})


def test_settings_are_fixed_only_once_there_is_a_checkpoint(stored):
    with pytest.raises(InputError, match=r"with `learning_rate=0\.004`, `bfloat16` off;"):
        run(stored, rate=1e-3, bfloat16=True)

    def interrupt(record):
        raise KeyboardInterrupt

    shutil.rmtree(stored / "fields")
    with pytest.raises(KeyboardInterrupt):
        run(stored, rate=1e-3, report=interrupt)
    assert json.loads((stored / "run.json").read_text())["parts"]["fields"]["learning-rate"] == 1e-3


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"format": "nrmf-run", "version": 2}', "upgrade nrmf-jax"), ("[]", "damaged"), ("{}", "lacks 'format'")],
)
def test_a_newer_or_damaged_run_is_refused(stored, text, cause):
    (stored / "run.json").write_text(text)
    with pytest.raises(InputError, match=rf"run\.json: .*{cause}"):
        run(stored)


def test_a_damaged_checkpoint_is_refused_with_its_cause(stored):
    for file in stored.glob("fields/**/d/*"):
        file.write_bytes(b"")
    with pytest.raises(InputError, match=r"fields: the checkpoint cannot be read \(.+\)"):
        run(stored)
