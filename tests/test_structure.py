"""The rules of the layout that import-linter cannot check."""

import ast
import re
from pathlib import Path

import pytest

import dtsm_jax as dtsm
from dtsm_jax.core.registry import BUILT_IN

PACKAGE = Path(dtsm.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")
}
OF_OTHER_LIBRARIES = {"_replace", "_asdict", "_fields", "_initializer", "_initargs", "_exit"}


def foreign_private_names(source):
    """Return the underscore names that a module reads or imports, and does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    defined |= {getattr(node, "attr", getattr(node, "id", "")) for node in stored}
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    read |= {node.name for node in nodes if isinstance(node, ast.alias)}
    return {name for name in read - defined - OF_OTHER_LIBRARIES if re.match("_[^_]", name)}


def test_no_module_reads_the_private_names_of_another():
    assert foreign_private_names("from a import _b\nc._d, c._e, c.f\nc._e = 1") == {"_b", "_d"}
    assert {path: names for path, source in SOURCES.items() if (names := foreign_private_names(source))} == {}


@pytest.mark.parametrize("key", BUILT_IN)
def test_only_the_front_door_and_the_table_name_the_folder_of_a_model(key):
    naming = {path for path, source in SOURCES.items() if f"models.{key}" in source}
    assert {path for path in naming if not path.startswith(f"models/{key}/")} == {
        "__init__.py",
        "core/registry.py",
    }


def test_each_fit_offers_its_own_analyses_in_completions():
    bonds, latent, futures = (
        set(dir(dtsm.load(Path(__file__).parent / "released" / "0.1.0" / f"{name}.nc")))
        for name in ("jsz", "afns", "futures")
    )
    assert bonds - futures == {
        "campbell_shiller",
        "expected_returns",
        "return_predictability",
        "scenario",
        "scenario_draws",
    }
    assert futures - bonds == {"futures_predictability", "rate_split", "rate_volatility"}
    assert "inclusion_probabilities" in bonds - latent
