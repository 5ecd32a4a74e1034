"""The folder of compiled programs: it spares the wait, mends itself, and is safe and optional."""

import stat
import subprocess
import sys

import jax
import numpy as np
import pytest

import dtsm_jax as dtsm
from dtsm_jax.inference import target
from dtsm_jax.support import code_cache, small
from dtsm_jax.support.compiled import Compiled

A_FIT = """
import jax
before, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
import dtsm_jax as dtsm
fit = dtsm.fit(dtsm.JSZ(dtsm.datasets.mcculloch_kwon(), 1, maturities=[12, 36, 60]), draws=500)
premium = fit.term_premium(60)["mean"].iloc[-1]
assert all(jax.config.values[name] == value for name, value in before.items())
print(sum("backend_compile" in event for event in events), premium)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DTSM_COMPILED_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def traces():
    return []


@pytest.fixture
def as_a_new_process(traces):
    """Call one function of the library with nothing in memory. Its constant defeats JAX's own cache."""

    def call(values, *fixed):
        def function(x, *_):
            traces.append(x.shape)
            return jax.numpy.minimum(2 * x + 1, np.random.default_rng().uniform(100, 200))

        return Compiled(function, "here", range(1, 1 + len(fixed)), False)(
            np.array(values, "f"), *fixed
        ).tolist()

    return call


def test_a_program_is_traced_once_for_each_kind_of_arguments(folder, as_a_new_process, traces):
    assert [as_a_new_process(each) for each in ([1], [2], [1, 2], [3, 4])] == [[3], [5], [3, 5], [7, 9]]
    assert traces == [(1,), (2,)]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


@pytest.mark.parametrize("kept", [0, 50, -1])
def test_a_damaged_program_is_replaced(kept, folder, as_a_new_process, traces):
    as_a_new_process([1])
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:kept])
    assert as_a_new_process([2]) == as_a_new_process([2]) == [5]
    assert len(traces) == 2


def test_other_source_code_or_flags_get_programs_of_their_own(folder, as_a_new_process, traces, monkeypatch):
    as_a_new_process([1])
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    as_a_new_process([1])
    monkeypatch.setattr(code_cache, "_SOURCES", "as it was when this process began")
    as_a_new_process([1])
    assert len(traces) == 3
    assert len(list(folder.iterdir())) == 2


def test_users_code_is_never_kept(folder, as_a_new_process, traces):
    for constant in (small.dot, small.dot, test_users_code_is_never_kept, test_users_code_is_never_kept):
        as_a_new_process([1], constant)
    assert len(traces) == 3


@pytest.mark.parametrize("opened", [".", ".."])
def test_a_folder_that_others_can_write_to_is_not_read(opened, folder, as_a_new_process, traces):
    as_a_new_process([1])
    (folder / opened).chmod(0o777)
    as_a_new_process([1])
    assert len(traces) == 2


@pytest.mark.parametrize("folder", ["off", "~no-such-user/programs"])
def test_it_can_be_off_or_have_no_home(folder, as_a_new_process, traces, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DTSM_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("DTSM_COMPILED_DIR", folder)
    assert as_a_new_process([1]) == as_a_new_process([1]) == [3]
    assert len(traces) == 2
    assert not list(tmp_path.iterdir())


def test_the_programs_used_longest_ago_make_room(folder, as_a_new_process, traces, monkeypatch):
    as_a_new_process([1])
    monkeypatch.setattr(code_cache, "_MOST_BYTES", 1.5 * next(folder.iterdir()).stat().st_size)
    for values in ([1, 2], [1, 2], [1]):
        as_a_new_process(values)
    assert traces == [(1,), (2,), (1,)]


def test_a_program_from_the_cache_of_jax_does_not_spoil_the_folder(folder):
    """JAX cannot store such a program again: it loads, and then fails to run."""

    def call():
        return Compiled(lambda x: jax.numpy.sort(jax.numpy.exp(x)), "here", (), False)(
            np.zeros(3, "f")
        ).tolist()

    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        call()
        for entry in folder.iterdir():
            entry.unlink()
        assert call() == call() == [1, 1, 1]
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_other_dates_and_maturities_compile_nothing(fit, panel):
    before = target.weigh_batch.n_programs
    dtsm.fit(dtsm.JSZ(dtsm.read_yields(panel, [3, 12, 36, 60, 120], "1965")), draws=500, progress=False)
    assert target.weigh_batch.n_programs == before


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_agrees(folder):
    first, second = (
        subprocess.check_output([sys.executable, "-c", A_FIT], text=True).split() for _ in range(2)
    )
    assert int(first[0]) > int(second[0]) == 0
    assert first[1] == second[1]


@pytest.mark.slow
def test_a_stored_program_can_be_the_first_to_use_lapack(folder):
    script = (
        "import jax, numpy; from dtsm_jax.support.compiled import compiled;"
        "print(compiled(jax.numpy.linalg.eigvalsh)(numpy.diag([2.0, 1.0])))"
    )
    assert [subprocess.check_output([sys.executable, "-c", script], text=True) for _ in "12"] == [
        "[1. 2.]\n"
    ] * 2
    assert len(list(folder.iterdir())) == 1
