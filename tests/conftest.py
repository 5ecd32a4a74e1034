import gc
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

import dtsm_jax as dtsm

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Let the workers, and later runs, share compiled code."""
    config.add_cleanup((folder := tempfile.TemporaryDirectory()).cleanup)
    os.environ["DTSM_CACHE_DIR"] = folder.name
    if jax.__version__.startswith("0.10."):  # Its older code generator compiles in two thirds of the time.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    gc.set_threshold(100_000)
    if hasattr(config, "cache"):
        os.environ["DTSM_COMPILED_DIR"] = str(config.cache.mkdir("dtsm") / "programs")
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """Give other processes no download addresses and no user's cache, but the tests' compiled code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DTSM_CACHE_DIR", str(tmp_path / "cache"))
    for name in ("GSW", "FRED", "SPF", "ACM", "KW"):
        monkeypatch.setenv(f"DTSM_{name}_URL", (tmp_path / "absent").as_uri())
    if folder := jax.config.jax_compilation_cache_dir:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


@pytest.fixture
def accelerator(monkeypatch):
    """Take an accelerator's path on the CPU, with little memory."""
    monkeypatch.setenv("DTSM_DEVICE_GB", "0.1")


@pytest.fixture
def float64():
    """Switch float64 on for low-level calls. High-level calls must work without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def panel():
    """Embedded yields at seven maturities, the number that the reference cases use."""
    frame = dtsm.datasets.mcculloch_kwon().select([1, 3, 6, 12, 36, 60, 120]).to_frame()
    return dtsm.YieldPanel(frame.loc["1952":], source="McCulloch and Kwon")


@pytest.fixture(scope="session")
def model(panel):
    return dtsm.JSZ(panel)


@pytest.fixture(scope="session")
def fit(model):
    return dtsm.fit(model, draws=2000, progress=False)
