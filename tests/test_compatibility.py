"""What users wrote or stored with a released version still works.

`released/interface.txt` only ever gains lines. Print today's with `python -m tests.test_compatibility`. The
files beside it were saved by the release that their folder names, and are never made again.
"""

import ast
import dataclasses
import inspect
import json
import shutil
import types
from pathlib import Path

import pytest

import dtsm_jax as dtsm
from dtsm_jax.batch import jobs
from dtsm_jax.cli import app
from dtsm_jax.estimation.shelf import own_seed, storage_key
from dtsm_jax.inference.chains import Settings

RELEASED = Path(__file__).parent / "released"


def attributes(cls):
    """Yield the public attributes that the methods of a class, and of its bases in the library, assign."""
    for base in cls.__mro__:
        if base.__module__.startswith("dtsm_jax") and not issubclass(base, tuple):
            for node in ast.walk(ast.parse(inspect.getsource(base))):
                is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_stored and ast.unparse(node.value) == "self" and node.attr[0] != "_":
                    yield node.attr


def described(name, thing):
    """Yield a line for a public name, and for each of its members and arguments."""
    yield name
    if isinstance(thing, types.ModuleType):
        members = thing.__all__
    elif isinstance(thing, type):
        members = [
            each
            for cls in thing.__mro__
            if cls.__module__.startswith("dtsm_jax")
            for each in vars(cls)
            if each[0] != "_"
        ]
    else:
        members = []
    if isinstance(thing, type):
        fields = (
            (field.name for field in dataclasses.fields(thing)) if dataclasses.is_dataclass(thing) else ()
        )
        yield from (f"{name}.{each}" for each in (*fields, *attributes(thing)))
    for member in members:
        yield from described(f"{name}.{member}", getattr(thing, member))
    if inspect.isfunction(thing) or (
        isinstance(thing, type) and not issubclass(thing, Exception) and thing.__name__ not in MADE_FOR_USERS
    ):
        for place, argument in enumerate(inspect.signature(thing).parameters.values()):
            default = (
                ""
                if argument.default is argument.empty
                else f"={getattr(argument.default, '__name__', argument.default)!r}"
            )
            position = "keyword" if argument.kind is argument.KEYWORD_ONLY else place
            yield f"{name}({position}: {argument.name}{default})"


MADE_FOR_USERS = {
    "Backtest",
    "Calibration",
    "Comparison",
    "Fit",
    "Fits",
    "ModelSelection",
    "Sequential",
    "Study",
}
"""The library builds these, so their constructors are no promise."""


def interface():
    flags = (
        f"dtsm {command} {flag}"
        for command in app
        if command[0] != "-"
        for argument in app[command].assemble_argument_collection()
        for flag in argument.names
        if flag.startswith("--")
    )
    return {*described("dtsm", dtsm), *flags}


def test_public_names_arguments_and_flags_are_pinned():
    pinned, current = set((RELEASED / "interface.txt").read_text(encoding="utf-8").splitlines()), interface()
    assert sorted(pinned - current) == [], "These were released and must keep working."
    assert sorted(current - pinned) == [], "Add these to interface.txt, or make them private."


@pytest.mark.parametrize(
    "path", sorted(RELEASED.glob("*/*.nc")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_stored_results_load_and_give_what_they_gave(path):
    then, result = json.loads(path.with_suffix(".json").read_text()), dtsm.load(path)
    if isinstance(result, dtsm.Sequential):
        assert result.term_premium()["mean"].iloc[-1] == pytest.approx(then["premium"])
        newer = result.update(dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), end="1980-06"))
        assert len(newer.history) == len(result.history) + 3
        return
    assert result.model.describe() == then["model"]
    assert result.parameters()["mean"].to_dict() == pytest.approx(then["means"])
    assert result.forward_volatility(12, 36)["mean"].tolist() == pytest.approx(then["volatility"])
    # Latent factors are drawn afresh, and a later version may draw them differently.
    lower, upper = then["premium"]
    assert lower < result.term_premium(36)["mean"].iloc[-1] < upper
    assert result.idata["posterior"].sizes["draw"] == 10


def test_a_released_checkpoint_is_resumed_without_fitting(tmp_path, monkeypatch):
    shutil.copytree(RELEASED / "0.1.0" / "checkpoint", folder := tmp_path / "checkpoint")
    monkeypatch.setattr(jobs, "fit_quietly", None)
    panel = dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), [3, 12, 36, 60], "1986")
    given = {
        "weights": [[0.5] * 4],
        "prior_variances": [0.1, 0.001],
        "sigma_e_prior": dtsm.InverseGamma(2, 0.01),
    }
    with pytest.warns(dtsm.ConvergenceWarning):
        fits = dtsm.fit_many([dtsm.JSZ(panel, 1, **given)], checkpoint=folder, draws=10, chains=1)
    assert fits[0].term_premium(60)["mean"].iloc[-1] == pytest.approx(0.807721, abs=1e-6)
    assert fits[0].model.replace().prior_variances.tolist() == given["prior_variances"]


@pytest.mark.parametrize(
    ("name", "key"),
    [("jsz", "9c22bc4339e9f008ed87"), ("afns", "b8b1b737fdb6cc158976"), ("futures", "fe24081853ae456e13a6")],
)
def test_checkpoints_keep_the_names_that_the_first_release_gave_them(name, key):
    model = dtsm.load(RELEASED / "0.1.0" / f"{name}.nc").model
    assert storage_key(model, "auto", Settings(4, 5000, None, own_seed(model, 0), False)) == key


if __name__ == "__main__":
    print("\n".join(sorted(interface())))
