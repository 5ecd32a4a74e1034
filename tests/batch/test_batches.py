"""Many fits at once, and what survives when things go wrong."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dtsm_jax as dtsm
from dtsm_jax.batch import jobs, processes, workers
from dtsm_jax.cli import main
from dtsm_jax.cli.jobs import build, read_jobs
from dtsm_jax.estimation.shelf import own_seed, storage_key
from dtsm_jax.inference import importance, journal, target
from dtsm_jax.inference.chains import Settings
from tests.support import MOST_ERRORS, errors_apart

pytestmark = [
    pytest.mark.usefixtures("offline"),
    pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning"),
]

OPTIONS = {"draws": 500, "progress": False}
ENDS = range(1982, 1991)
JOBS = f"""
draws = 500
maturities = [1, 3, 6, 12, 36, 60, 120]
start = 1952
[grid]
end = {list(ENDS)}
"""


@pytest.fixture(scope="module")
def models(panel):
    return [dtsm.JSZ(dtsm.read_yields(panel, end=end)) for end in ENDS]


@pytest.fixture(scope="module")
def unbroken(models):
    return dtsm.fit_many(models, **OPTIONS)


def assert_same(fits, others):
    for fit, other in zip(fits, others, strict=True):
        xr.testing.assert_equal(fit.sample.posterior, other.sample.posterior)


def test_a_jobs_draws_depend_on_the_job_alone(models, unbroken):
    with ThreadPoolExecutor(1) as executor:
        assert_same(dtsm.fit_many(iter(models[2::-1]), executor, **OPTIONS), unbroken[2::-1])
    assert_same([dtsm.fit(models[1], **unbroken[1].settings, progress=False)], unbroken[1:2])
    assert len({fit.settings["seed"] for fit in unbroken}) == len(models)
    assert dtsm.fit_many(models[:1], seed=1, **OPTIONS)[0].settings["seed"] != unbroken[0].settings["seed"]


def test_windows_of_any_length_share_one_compilation(models, unbroken):
    before = target.weigh_batch.n_programs
    dtsm.fit_many([models[0].replace(panel=dtsm.read_yields(models[0].panel, start="1960"))], **OPTIONS)
    assert target.weigh_batch.n_programs == before


@pytest.mark.slow
def test_groups_run_as_one_vmap_and_a_lane_does_not_matter(models, unbroken, monkeypatch):
    widths = []
    run = jobs.in_lockstep
    monkeypatch.setattr(
        jobs, "in_lockstep", lambda tasks, width: widths.append((len(tasks), width)) or run(tasks, width)
    )
    grouped = dtsm.fit_many([model.replace() for model in models[:4]], group_size=3, **OPTIONS)
    assert sorted(widths) == [(1, 3), (3, 3)]
    for fit, position in zip(dtsm.fit_many(models[3::-2], group_size=3, **OPTIONS), (3, 1), strict=True):
        xr.testing.assert_allclose(
            fit.sample.posterior, grouped[position].sample.posterior, atol=1e-5
        )  # Lanes round apart.
    assert (
        errors_apart(grouped[2].sample.posterior["phi_q"], unbroken[2].sample.posterior["phi_q"])
        < MOST_ERRORS
    )
    assert_same(dtsm.fit_many(models[:1], group_size=3, memory_gb=0.01, **OPTIONS), unbroken[:1])


def test_a_bad_job_is_reported_and_a_rerun_does_only_what_is_missing(models, unbroken, tmp_path, monkeypatch):
    with pytest.warns(UserWarning, match="1 of 4 jobs failed.*Job 1: n_factors"):
        fits = dtsm.fit_many(
            [models[0], lambda: models[1].replace(n_factors=9), *models[1:3]], checkpoint=tmp_path, **OPTIONS
        )
    table = fits.table()
    assert fits[1] is None
    assert table["error"].astype(bool).tolist() == [False, True, False, False]
    assert table.loc[0, "term_premium"] == pytest.approx(unbroken[0].term_premium()["mean"].iloc[-1])

    half = tmp_path / table.loc[2, "file"]
    half.write_bytes(half.read_bytes()[:50_000])
    fitted, fit = [], jobs.fit_quietly
    monkeypatch.setattr(jobs, "fit_quietly", lambda model, *rest: fitted.append(model) or fit(model, *rest))
    changed = models[2].replace(g=50)
    assert_same(dtsm.fit_many([*models[:3], changed], checkpoint=tmp_path, **OPTIONS)[:3], unbroken[:3])
    assert set(fitted) == {models[1], changed}


def test_a_full_disk_loses_no_finished_fit(models, unbroken, tmp_path, monkeypatch):
    dtsm.fit_many(models[:1], checkpoint=tmp_path, **OPTIONS)
    stored = {path: path.read_bytes() for path in tmp_path.glob("*.*")}

    def full(descriptor):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        patch.setattr(workers, "n_cores", lambda: 1)
        with pytest.warns(UserWarning, match="Job 1: Fitted, but not stored.*No space left"):
            fits = dtsm.fit_many(models, checkpoint=tmp_path, **OPTIONS)
    assert_same(fits[:2], unbroken[:2])
    assert fits.errors[len(models) - 1].startswith("Not started")
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == stored
    assert_same(dtsm.fit_many(models[:2], checkpoint=tmp_path, **OPTIONS), unbroken[:2])


@pytest.mark.slow
@pytest.mark.parametrize(("blow", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_an_interrupted_batch_resumes_to_the_same_results(blow, status, unbroken, tmp_path):
    (tmp_path / "jobs.toml").write_text(JOBS)
    command, folder = ["batch", "jobs.toml", "--out", "out"], tmp_path / "out" / "fits"
    with subprocess.Popen(
        [sys.executable, "-m", "dtsm_jax", *command],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(list(folder.glob("*.nc"))) < 2 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(blow)
        assert (b"dtsm: interrupted." in process.communicate()[1]) == (blow == signal.SIGINT)
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("*.nc")}
    assert process.returncode == status
    assert 2 <= len(finished) < len(ENDS)
    assert main(command) == 0
    assert finished.items() <= {path: path.stat().st_mtime_ns for path in folder.glob("*.nc")}.items()
    assert_same([dtsm.load(folder / name) for name in pd.read_csv("out/results.csv")["file"]], unbroken)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(unbroken, tmp_path):
    from distributed import Client, LocalCluster

    (tmp_path / "jobs.toml").write_text(JOBS)
    folder = tmp_path / "out" / "fits"
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        victim = next(iter(client.run(os.getpid).values()))
        status = thread.submit(
            main, ["batch", "jobs.toml", "--out", "out", "--scheduler", cluster.scheduler_address]
        )
        while not list(folder.glob("*.nc")) and not status.done():
            time.sleep(0.02)
        os.kill(victim, signal.SIGKILL)
        assert not status.done()
        assert status.result() == 0
        assert_same([dtsm.load(folder / pd.read_csv("out/results.csv")["file"][0])], unbroken[:1])
    assert_same([dtsm.load(folder / name) for name in pd.read_csv("out/results.csv")["file"]], unbroken)


@pytest.mark.slow
def test_processes_serve_later_batches_outlive_a_death_and_end_with_ctrl_c(models, unbroken, monkeypatch):
    monkeypatch.setattr(workers, "n_cores", lambda: 2)
    monkeypatch.setattr(workers, "_FEWEST_FOR_PROCESSES", 1)
    monkeypatch.setattr(processes, "_spare", {})
    monkeypatch.setattr(jobs, "fit_quietly", None)  # So this process cannot have done the work.
    before = set(multiprocessing.active_children())

    def children():
        return set(multiprocessing.active_children()) - before

    assert_same(dtsm.fit_many(models[:3], **OPTIONS), unbroken[:3])
    victim, _ = first = children()
    assert_same(dtsm.fit_many(models[:3], **OPTIONS), unbroken[:3])
    assert children() == first

    def then(action):
        yield from models[:2]
        time.sleep(0.1)
        action()
        yield from models[2:4]

    killing = then(lambda: os.kill(victim.pid, signal.SIGKILL))
    assert_same(dtsm.fit_many(killing, **OPTIONS), unbroken[:4])

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dtsm.fit_many(then(interrupt), **OPTIONS)
    assert not children()


PARENT = """
import os, sys, time
from dtsm_jax.batch import processes

def start_working(parent_id=sys.argv[1]):
    if parent_id == "constant":  # As on Windows.
        os.getppid = lambda parent=os.getppid(): parent
    print(os.getpid(), flush=True)
    time.sleep(600)

with processes.borrowed(1, start_working) as (process,):
    process.fit("cpu", None, False)
"""


@pytest.mark.slow
@pytest.mark.parametrize("parent_id", ["changing", "constant"])
def test_a_worker_ends_when_its_parent_is_killed(parent_id):
    with subprocess.Popen([sys.executable, "-c", PARENT, parent_id], stdout=subprocess.PIPE) as parent:
        worker = int(parent.stdout.readline())
        parent.kill()
        try:
            parent.communicate(timeout=60)  # The output ends when the worker, which shares it, does.
        except subprocess.TimeoutExpired:
            os.kill(worker, signal.SIGKILL)
            raise


@pytest.mark.slow
def test_a_pool_that_would_fork_works(models, unbroken):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        assert_same(dtsm.fit_many(models[:1], executor, **OPTIONS), unbroken[:1])


def test_a_generator_that_fails_keeps_the_fits_before_it(models, unbroken):
    with pytest.warns(UserWarning, match="Job 1: n_factors.*generator"):
        fits = dtsm.fit_many((models[0].replace(n_factors=size) for size in (3, 9, 3)), **OPTIONS)
    assert_same(fits[:-1], unbroken[:1])


def test_a_jobs_name_follows_its_own_data(panel):
    macro = pd.DataFrame({"growth": np.random.default_rng(0).normal(size=len(panel))}, panel.dates)
    window, settings = dtsm.read_yields(panel, start="1970", end="1980"), Settings(4, 500, None, 0, False)
    model = dtsm.AFNS(window, macro, [3, 12, 60, 120])
    others = [model.replace(macro=macro[:-1]), model.replace(panel=model.panel), model.replace(macro=-macro)]
    assert [own_seed(each, 0) == own_seed(model, 0) for each in others] == [True, True, False]
    keys = [storage_key(each, "auto", settings) for each in (model, *others)]
    assert [key == keys[0] for key in keys[1:]] == [True, False, False]


@pytest.mark.slow
def test_models_of_two_kinds_share_a_batch(models, unbroken, tmp_path):
    latent = dtsm.AFNS(
        dtsm.read_yields(models[-1].panel, [3, 12, 36, 60, 120], "1985"), transition="diagonal"
    )
    fits = dtsm.fit_many([latent, models[0]], checkpoint=tmp_path, **OPTIONS)
    assert_same(fits, [dtsm.fit(latent, **fits[0].settings, progress=False), unbroken[0]])
    assert fits.table()["model"].str[:4].tolist() == ["AFNS", "JSZ "]


def test_a_grid_gives_each_model_its_own_keys(tmp_path):
    (tmp_path / "jobs.toml").write_text(
        'model_prior = {family = "BetaBinomial", b = 3}\n[grid]\nmodel = ["jsz", "afns"]\ng = [10, 20]'
    )
    first, second, latent = (build(job, tmp_path) for job in read_jobs(tmp_path / "jobs.toml")[0])
    assert (first.g, second.g, first.model_prior, type(latent)) == (
        10,
        20,
        dtsm.BetaBinomial(1, 3),
        dtsm.AFNS,
    )


def test_the_documented_jobs_file_is_valid(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "batches.md").read_text(encoding="utf-8")
    (tmp_path / "jobs.toml").write_text(page.split("```toml")[1].split("```")[0])
    assert len(read_jobs(tmp_path / "jobs.toml")[0]) == 8


def test_a_long_fit_resumes_from_its_checkpoint(model, tmp_path, monkeypatch):
    options, calls, select = {"draws": 6000, "progress": False}, [], importance.select
    whole = dtsm.fit(model, **options)

    def interrupted_once(*arguments):
        calls.append(None)
        if len(calls) == 4 * 5:
            raise KeyboardInterrupt
        return select(*arguments)

    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_PAGES", 0.0)
    monkeypatch.setattr(importance, "select", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        dtsm.fit(model, checkpoint=tmp_path / "run", **options)
    max(tmp_path.glob("run/*/*.npz")).write_bytes(b"PK half a page")
    for _ in range(2):
        resumed = dtsm.fit(model, checkpoint=tmp_path / "run", **options)
        assert_same([resumed], [whole])
        assert resumed.log_evidence == whole.log_evidence
        # Four chains ran five chunks. Then the first again, the damaged one, and two that were never reached.
        assert len(calls) == 4 * (5 + 4)
    assert [path.suffix for path in (tmp_path / "run").iterdir()] == [".nc"]


def test_pages_of_a_run_that_began_otherwise_are_passed_over(tmp_path):
    def pages(first_output):
        return list(journal.Journal(tmp_path).resume(1, (np.zeros(2), first_output)))

    writer = journal.Journal(tmp_path)
    assert not list(writer.resume(1, (np.zeros(2), np.ones((2, 3)))))
    writer.add(1, np.zeros(2), np.full((2, 3), 7.0), is_last=True)
    assert [output.tolist() for _, _, output in pages(np.ones((2, 3)))] == [[[7.0] * 3] * 2]
    assert not pages(np.full((2, 3), 1.01))
    assert not pages(np.ones((2, 5)))


def test_the_grid_its_table_and_the_exit_status(panel, tmp_path, capsys):
    panel.to_frame().to_csv(tmp_path / "=SUM(A1).csv")
    (tmp_path / "jobs.toml").write_text(
        'draws = 200\nsigma_e_prior = {family = "InverseGamma", shape = 2, scale = 0.01}\n'
        '[[jobs]]\nsource = "=SUM(A1).csv"\n[[jobs]]\nsource = "absent.csv"\n'
        '[grid]\nwindow = [["1960", "1980"]]\nrestrictions = ["select", [1, 7]]\n'
    )
    assert main(["batch", "jobs.toml", "--out", "out"]) == 1
    assert "job 2 failed: Cannot open absent.csv" in capsys.readouterr().err
    table = pd.read_csv("out/results.csv")
    assert table["source"].tolist() == ["'=SUM(A1).csv"] * 2 + ["absent.csv"] * 2
    assert np.isnan(table["r_hat"]).tolist() == [False, False, True, True]
    model = dtsm.load(f"out/fits/{table.loc[1, 'file']}").model
    assert (len(model.panel), model.restrictions, model.sigma_e_prior) == (
        252,
        (1, 7),
        dtsm.InverseGamma(2, 0.01),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[grid]\nrestriction = ['none']", "Did you mean 'restrictions'"),
        ("[grid]\ng = 10", "must be a list"),
        ("n_factors = 'three'", "must be of type int"),
        ("[[jobs]]\ndraws = 10", "applies to the whole batch"),
        ("g = ", "as TOML"),
        ("[[jobs]]\nend = 1980\n[grid]\nwindow = [[1960, 1970]]", "'end' is set twice"),
        ("start = 1970.10", "in quotes"),
        ("source = []", "names no file"),
        ("sigma_e_prior = 'flat'", "Write sigma_e_prior like"),
        ("model = 'jzs'", "model must be"),
        ("sampler = 'hmc'", "sampler must be"),
        ("model = 'afns'\ng = 10", "'g' applies to none"),
    ],
)
def test_a_bad_jobs_file_stops_before_any_work(text, message, tmp_path, capsys):
    (tmp_path / "jobs.toml").write_text(text)
    assert main(["batch", "jobs.toml", "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
