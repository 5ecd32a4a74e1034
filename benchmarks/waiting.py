"""The wait before a first result: in a new process, for a second model, and for "tarb".

Each new process is timed as a whole, in turns with one that only imports the libraries below this one.
"""

import os
import statistics
import subprocess
import sys
import tempfile

import dtsm_jax as dtsm
from benchmarks import afns, common
from benchmarks.common import Compilations, timed

_TURNS = 2
_IMPORTS = "import jax, numpyro, blackjax, arviz"
_PREMIUM = """
import sys, dtsm_jax as dtsm
panel = dtsm.read_yields(sys.argv[1], [12, 24, 36, 48, 60, 84, 120], "1990", "2007")
print(dtsm.fit(dtsm.JSZ(panel)).term_premium("10y"))
"""


def _process_seconds(folder: str, *arguments: str) -> float:
    """Return the time of a new Python whose only store of compiled code is that folder."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    command, settings["DTSM_COMPILED_DIR"] = [sys.executable, *arguments], folder
    return timed(lambda: subprocess.run(command, env=settings, check=True, capture_output=True))[0]


def process() -> None:
    """From the start of Python to a term premium, and `dtsm fit` with its report."""
    data, turns = str(common.reference_path("data", "liu_wu_monthly.csv")), []
    for _ in range(_TURNS):
        with tempfile.TemporaryDirectory() as folder:
            fit = "-m", "dtsm_jax", "fit", data, "--start=1990", "--end=2007", f"--out={folder}/out"
            runs = [("a", "-c", _IMPORTS), *2 * [("a", "-c", _PREMIUM, data)], *2 * [("b", *fit)]]
            turns.append([_process_seconds(f"{folder}/{store}", *arguments) for store, *arguments in runs])
    imports, *others = map(statistics.mean, zip(*turns, strict=True))
    names = [f"{what}, {when}" for what in ("A term premium", "`dtsm fit`") for when in ("first", "later")]
    common.print_table(
        ("New process", "Seconds", f"Against the imports' {imports:.1f} s"),
        ([name, f"{each:.1f}", f"{each / imports:.2f}"] for name, each in zip(names, others, strict=True)),
    )


def second() -> None:
    """The first fit and premium of other panels, against repeats of one. Nothing is kept on disk."""
    os.environ["DTSM_COMPILED_DIR"] = "off"
    whole = dtsm.read_yields(common.reference_path("data", "liu_wu_monthly.csv"), list(range(3, 121, 3)))

    def seconds(maturities: list[int], start: str, end: str) -> float:
        panel = dtsm.read_yields(whole, maturities, start, end)
        return timed(lambda: common.quiet_fit(dtsm.JSZ(panel)).term_premium("10y"))[0]

    repeat = statistics.median([seconds([12, 24, 36, 48, 60, 84, 120], "1990", "2007") for _ in range(6)][1:])

    def row(maturities: list[int], start: str, end: str) -> list[str]:
        with Compilations() as compilations:
            ratio = seconds(maturities, start, end) / repeat
        return [f"{len(maturities)} maturities, {start} to {end}", f"{ratio:.2f}", str(compilations.count)]

    others = (
        ([3, 6, 12, 24, 36, 48, 60, 84, 120], "1985", "2005"),
        ([12, 24, 60, 84, 120], "1994", "2012"),
        (list(range(6, 121, 6)), "1988", "2007"),
    )
    common.print_table(("Panel", f"Against {repeat:.2f} s", "Compilations"), (row(*each) for each in others))


def tarb() -> None:
    """The first run of "tarb" less a second, against the same for the default sampler."""
    os.environ["DTSM_COMPILED_DIR"] = "off"
    model = afns.reference()[1]

    def row(sampler: str) -> list[str]:
        first, again = (
            timed(lambda: common.quiet_fit(model, sampler=sampler, draws=10, warmup=0))[0] for _ in "12"
        )
        return [sampler, f"{first - again:.1f}"]

    common.print_table(("Sampler", "Seconds to compile"), map(row, ("auto", "tarb")))


if __name__ == "__main__":
    common.run_part(__doc__, process, second, tarb)
