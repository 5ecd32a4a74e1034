"""What a GPU needs, as far as a machine without one can check it."""

import dataclasses
import functools
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.inference import ibis, importance, tailoring, target
from dtsm_jax.inference.blend import Blend
from dtsm_jax.inference.choosing import Chooser
from dtsm_jax.inference.modes import Modes
from dtsm_jax.models.afns import samplers
from dtsm_jax.models.futures import posterior as futures
from dtsm_jax.models.futures import scan
from dtsm_jax.models.jsz import auto, blocks, particles
from dtsm_jax.support import lockstep, transfers
from dtsm_jax.support.precision import in_float64
from tests.models.jsz.parts import small_model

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
        monkeypatch.setenv("DTSM_DEVICE_GB", "1")
        static = [] if module is scan else arguments[:1]
        leaves, structure = jax.tree.flatten(arguments[len(static) :])
        assert not host_calls(
            jax.jit(lambda *each: jax.tree.leaves(loop(*static, *structure.unflatten(each)))), *leaves
        )
        raise Lowered

    monkeypatch.setattr(module, "_advance", lower)
    with pytest.raises(Lowered):
        run()
    monkeypatch.delenv("DTSM_DEVICE_GB")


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


def lower_default_sampler(each):
    """Check the calls of the search, of the warm-up and of the chains, as a group of fits makes them."""
    chooser = Chooser.first(each.models, each.n_curved, lambda models: np.zeros(len(models)))
    proposal = tailoring.initial_proposal(each.start, np.eye(len(each.start)), chooser)
    blend, program = Blend.of([proposal], np.ones(1), Modes([], 0)), each.program
    for function, *arguments in [
        (importance._advance, program, each.data, blend, np.zeros(2, np.uint32), np.zeros(4)),
        (target._climb, program, each.data, each.start[None], each.models.is_open, 0.1, 5),
    ]:
        parcel = transfers._Parcel.of(arguments, np)
        parcel = dataclasses.replace(parcel, values=np.tile(parcel.values, (2, 1)))
        assert not host_calls(*flattened(functools.partial(transfers._on_parcel, function), parcel))
    return proposal


def test_the_default_and_sequential_samplers_lower_for_cuda(model, float64, monkeypatch):
    plain = auto.collapsed_target(model.spec)
    monkeypatch.setenv("DTSM_DEVICE_GB", "1")
    proposal = lower_default_sampler(plain)
    for call in [
        (ibis._systematic, np.int64(0), np.ones(8) / 8),
        (particles._proposal_density, proposal, (np.zeros((8, 10)), np.zeros((8, 12), bool))),
        (particles._stationary, np.zeros((8, 3, 3))),
    ]:
        assert not host_calls(*flattened(*call))


@pytest.mark.slow
def test_the_default_sampler_lowers_for_cuda_with_every_kind_of_density(latent, strip, float64, monkeypatch):
    frame = latent.panel.to_frame()
    gaps = latent.replace(
        panel=dtsm.YieldPanel(frame.mask(np.random.default_rng(0).random(frame.shape) < 0.1))
    )
    spec = small_model("bound", "macro", "surveys", restrictions="select").spec
    every_part = auto.target_from(spec.history, spec.prior(), spec.unrestricted.params)[0]
    monkeypatch.setenv("DTSM_DEVICE_GB", "1")
    for each in (gaps.spec.target(), strip.spec.target, every_part):
        lower_default_sampler(each)


def test_the_batch_grows_with_the_memory_and_shrinks_in_a_group(model, float64, monkeypatch):
    plain, lanes = auto.collapsed_target(model.spec), []
    for gigabytes in ("0.1", "0.4"):
        monkeypatch.setenv("DTSM_DEVICE_GB", gigabytes)
        lanes.append(plain.program.lanes)
    (shared,) = lockstep.in_lockstep([in_float64(lambda: plain.program.lanes)], 4)
    assert lanes == [shared.result(), 4 * shared.result()]
    monkeypatch.setenv("DTSM_DEVICE_GB", "lots")
    with pytest.raises(dtsm.InputError, match="DTSM_DEVICE_GB must be a positive number"):
        dtsm.fit(model)


def test_a_parcel_keeps_every_value_and_type(float64):
    tree = {
        "flags": np.array([True, False]),
        "seed": np.uint32([2**32 - 1]),
        "x": np.array([[np.nan, -np.inf, 0.1]]),
    }
    (result,) = transfers.call_each(lambda given, none: (given, none + 2**52), [(tree, np.empty(0, int))], 3)
    for found, expected in zip(jax.tree.leaves(result), [*tree.values(), np.empty(0, int)], strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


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
