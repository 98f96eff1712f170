import os
import subprocess
import sys
from typing import NamedTuple

import jax
import numpy as np
import pytest

from nrmf_jax import cache, programs


class Pair(NamedTuple):
    scaled: jax.Array
    rest: tuple


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "_compilers", [])
    monkeypatch.setattr(cache, "_folder", lambda: tmp_path)
    programs.use_compiler(cache._run)
    return tmp_path


def test_a_stored_trace_is_used_by_the_next_process_unless_it_differs_or_is_damaged(stored):
    traces = []

    @programs.program
    def scale(values, *, factor):
        traces.append(factor)
        return Pair(factor * values["x"], (None, {"sum": values["x"].sum()}))

    def next_process(size, factor):
        cache._loaded.clear()
        found = scale({"x": np.ones(size, np.float32)}, factor=factor)
        assert isinstance(found, Pair) and found.rest == (None, {"sum": size})
        np.testing.assert_array_equal(found.scaled, np.full(size, factor))
        return len(traces)

    assert [next_process(2, 3), next_process(2, 3), next_process(2, 4), next_process(5, 3)] == [1, 1, 2, 3]
    for file in stored.iterdir():
        file.write_bytes(file.read_bytes()[:-200])
    assert next_process(2, 3) == 4


def test_a_result_that_is_fed_back_compiles_nothing(stored, caplog):
    @programs.program
    def step(x):
        return 2 * x + 1

    def compilations():
        return sum(record.getMessage().startswith("Compiling") for record in caplog.records)

    with jax.log_compiles():
        first = step(np.zeros(7, np.float32))
        before = compilations()
        np.testing.assert_array_equal(step(first), np.full(7, 3))
    assert compilations() == before > 0


@pytest.mark.parametrize("run", [lambda f: f, jax.jit, lambda f: lambda x: jax.vmap(f)(np.array([x, 9.0]))[0]])
def test_a_loop_takes_the_same_steps_plainly_and_traced(run):
    def total(x):
        def add_below_five(so_far, row):
            return programs.cond(so_far < 5, lambda so_far: so_far + x * row, so_far), None

        return programs.scan(add_below_five, 0 * x, np.arange(5, dtype=np.float32))[0]

    assert run(total)(2.0) == 6 and jax.grad(total)(2.0) == 3


@pytest.mark.slow
def test_a_truncated_program_is_written_again_and_the_oldest_go_beyond_the_limit(tmp_path):
    script = "import jax, nrmf_jax.cache as c; c._MOST_BYTES = 10**6; c.use_cache(); jax.jit(lambda x: 2 * x)(1.0)"
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    (program,) = (tmp_path / "nrmf-jax").glob("*-cache")
    program.write_bytes(program.read_bytes()[:100])
    for name in ("old-cache", "detector"):
        program.with_name(name).write_bytes(bytes(10**6))
        os.utime(program.with_name(name), (0, 0))
    assert (
        "Warning"
        not in subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True).stderr
    )
    assert program.stat().st_size > 100
    assert {file.name for file in program.parent.iterdir()} == {program.name, "detector"}
