import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from nrmf_jax import InputError
from nrmf_jax.prior.fields import FieldConfig
from nrmf_jax.training.corpus import load_corpus
from nrmf_jax.training.curves import read_curves
from nrmf_jax.training.recipes import RECIPES
from nrmf_jax.training.schedule import Schedule
from nrmf_jax.training.train import train

FIXTURES = Path(__file__).parents[1] / "fixtures"
CORPUS = load_corpus(FIXTURES / "corpus_v1")
# The smallest field that has a layer for each optimiser. `run_v1` is this run, interrupted after step 4.
RECIPE = dataclasses.replace(RECIPES["pose-ndf"], fields=(FieldConfig(hidden=(64, 64), output="scalar"),))


def run(folder, *, corpus=CORPUS, validation=CORPUS, report=lambda record: None, **changes):
    schedule = Schedule(**{"field_steps": 8, "initialiser_steps": 0, "field_batch": 8, "rate": 4e-3} | changes)
    return train(corpus, validation, schedule, recipe=RECIPE, folder=folder, report=report)


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(FIXTURES / "run_v1", tmp_path / "run"))


def test_a_version_1_run_resumes_to_what_an_unbroken_one_gives(stored):
    records = []
    resumed = run(stored, report=records.append, initialiser_batch=7)  # which the fields do not depend on
    assert next(record["step"] for record in records if "step" in record) == 5
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), resumed, run(None))
    assert list(read_curves(stored / "curves.jsonl")["fields"]) == [2, 4, 6, 8]


@pytest.mark.parametrize("role", ["corpus", "validation"])
@pytest.mark.parametrize("array", ["rotations", "translation", "offsets"])
def test_a_run_refuses_other_data(stored, role, array):
    changed = np.array(getattr(CORPUS, array))
    changed.flat[-1] += 0.01
    with pytest.raises(InputError, match=f"trained with another (--)?{role};"):
        run(stored, **{role: dataclasses.replace(CORPUS, **{array: changed})})


def test_settings_are_fixed_only_once_there_is_a_checkpoint(stored):
    with pytest.raises(InputError, match=r"with --learning-rate 0\.004, --no-bfloat16;"):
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
