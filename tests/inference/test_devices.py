"""What a GPU needs, as far as a machine without one can check it, and the cache of compiled code."""

import re
import stat
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.inference import ibis, importance, independence, modes, target, warmup
from dtsm_jax.inference.proposal import n_uniforms
from dtsm_jax.models.afns import samplers
from dtsm_jax.models.futures import posterior as futures
from dtsm_jax.models.futures import scan
from dtsm_jax.models.jsz import auto, blocks, particles

SEVERAL_DEVICES = """
import jax, dtsm_jax as dtsm
from dtsm_jax.inference import importance
propose, used = importance._propose, set()

def watched(*arguments):
    result = propose(*arguments)
    used.update(device.id for device in result.position.devices())
    return result

importance._propose = watched
model = dtsm.JSZ(dtsm.datasets.mcculloch_kwon(), 1, maturities=[12, 36, 60])
fits = dtsm.fit_many([model.replace(g=g) for g in (10, 20, 30, 40)], draws=300)
print(sorted(used))
used.clear()
again = dtsm.fit(fits[0].model, device="cpu:1", **fits[0].settings)
print(sorted(used), again.log_evidence == fits[0].log_evidence)
"""


class Lowered(Exception):
    """Ends a fit once its loop has been lowered."""


def host_calls(function, *arguments):
    """Return the operations in a function's CUDA program that would run on the host."""
    program = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    return re.findall(r"custom_call @(\S*(?:callback|geev|hybrid|lapack)\w*)", program)


def assert_loop_stays_on_the_device(monkeypatch, module, run):
    loop = module._advance

    def lower(*arguments):
        static = [] if module is scan else arguments[:1]
        leaves, structure = jax.tree.flatten(arguments[len(static) :])
        assert not host_calls(
            jax.jit(lambda *each: jax.tree.leaves(loop(*static, *structure.unflatten(each)))), *leaves
        )
        raise Lowered

    monkeypatch.setattr(module, "_advance", lower)
    with pytest.raises(Lowered):
        run()


@pytest.fixture(scope="module")
def latent(panel):
    return dtsm.AFNS(dtsm.read_yields(panel, [3, 12, 36, 60, 120], "1985-03"), transition="diagonal")


@pytest.fixture(scope="module")
def strip(panel):
    """A futures model whose search for the mode is skipped, since only its shapes matter here."""
    model = dtsm.FuturesAFNS(
        dtsm.FuturesPanel(
            pd.DataFrame(panel.to_frame().to_numpy(), pd.bdate_range("2000", periods=len(panel)), range(1, 8))
        ),
        "none",
    )
    params, factors = model.spec._rough[0]
    data = futures.Posterior(
        model.spec.design, model.spec.prior, futures.transitions(factors, np), params["sigma"]
    )
    model.spec.target = target.Target(
        futures.density, data, model.spec.prior.models, futures.from_params(params, params["sigma"]), 2
    )
    return model


def flattened(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    return jax.jit(lambda *each: jax.tree.leaves(function(*structure.unflatten(each)))), *leaves


def test_the_check_finds_an_eigenvalue_problem_and_a_callback(float64):
    with pytest.raises((AssertionError, ValueError), match="eig"):  # Some versions refuse to export it.
        assert not host_calls(jax.jit(jax.numpy.linalg.eigvals), np.eye(3))
    with pytest.raises((ValueError, NotImplementedError), match=r"callback|lowering platform cuda"):
        host_calls(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.eye(3))
    assert not host_calls(jax.jit(jax.numpy.sin), np.eye(3))


def test_the_default_and_sequential_samplers_lower_for_cuda(model, latent, strip, float64):
    for each in (auto.collapsed_target(model.spec), latent.spec.target(), strip.spec.target):
        rows = np.tile(each.start, (8, 1)), np.zeros((8, len(each.models.is_open)), bool)
        assert not host_calls(*flattened(each.compiled, each.data, *rows, 1.0 * rows[1], np.zeros(8)))
    weigher = importance.Weigher(auto.collapsed_target(model.spec), 0)
    proposal = warmup.first_proposal(weigher, modes.find_modes(weigher.target, 0).peaks[0])
    for call in [
        (importance._propose, proposal, np.zeros((8, 10)), np.zeros((8, n_uniforms(proposal)))),
        (independence._accept, np.zeros((4, 9)), np.zeros((4, 8))),
        (ibis._systematic, np.int64(0), np.ones(8) / 8),
        (particles._proposal_density, proposal, (np.zeros((8, 10)), np.zeros((8, 12), bool))),
        (particles._stationary, np.zeros((8, 3, 3))),
    ]:
        assert not host_calls(*flattened(*call))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "proposals"),
    [("gibbs", "random_walk"), ("gvs", "tailored"), ("ssvs", "tailored"), ("rjmcmc", "tailored")],
)
def test_the_jsz_block_samplers_lower_for_cuda(sampler, proposals, model, monkeypatch):
    model = model.replace(restrictions="none") if sampler == "gibbs" else model
    assert_loop_stays_on_the_device(
        monkeypatch, blocks, lambda: dtsm.fit(model, sampler, proposals=proposals)
    )


@pytest.mark.slow
def test_the_latent_block_samplers_lower_for_cuda(latent, strip, monkeypatch):
    assert_loop_stays_on_the_device(monkeypatch, samplers, lambda: dtsm.fit(latent, "tarb"))
    assert_loop_stays_on_the_device(monkeypatch, scan, lambda: dtsm.fit(strip, "random_scan"))


@pytest.mark.parametrize("device", ["tpu", "cpu:7", "abacus"])
def test_an_absent_device_is_named(device, model):
    with pytest.raises(dtsm.InputError, match=f"no device '{device}'. JAX sees"):
        dtsm.fit(model, device=device)


@pytest.mark.slow
@pytest.mark.usefixtures("offline")
def test_jobs_spread_over_devices(monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert subprocess.check_output([sys.executable, "-c", SEVERAL_DEVICES], text=True) == "[0, 1]\n[1] True\n"


def test_the_command_caches_code_only_where_nobody_else_can_write(tmp_path, monkeypatch):
    monkeypatch.setenv("DTSM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    script = (
        "import os; from dtsm_jax.cli import main; main(); print(os.environ.get('JAX_COMPILATION_CACHE_DIR'))"
    )
    folder = tmp_path / "cache" / "compiled"

    def chosen():
        return subprocess.check_output([sys.executable, "-c", script, "--version"], text=True).splitlines()[
            -1
        ]

    assert chosen() == str(folder)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    folder.chmod(0o777)
    assert chosen() == "None"
