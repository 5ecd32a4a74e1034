"""Does the default sampler find the best mode, and converge, on many real panels?

Each panel is fitted with default settings and three seeds. The best known mode is the highest that any of
these finds: the three runs, and a far wider search of its own from random starts. A run has missed it if its
own best peak is more than 1 lower. Seeds agree if no two log evidences are more than 4 standard errors apart.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import dtsm_jax as dtsm
from benchmarks import common
from dtsm_jax.inference.modes import find_modes
from dtsm_jax.inference.target import Target
from dtsm_jax.models.jsz.auto import collapsed_target

_SHORT, _LONG = [1, 3, 6, 12, 36, 60, 120], [12, 24, 36, 48, 60, 84, 120]
_UK = "downloads/GLC Nominal month end data_1970 to 2015.xlsx"

# Windows of one length share AFNS's compiled code, so most are twenty years long.
_WINDOWS = {
    ("Liu-Wu, from 1m", "liu_wu_monthly.csv", *_SHORT): [
        *((first, 20) for first in (1972, 1976, 1980, 1984, 1988, 1992, 1996, 2000, 2003)),
        *((first, 33) for first in (1972, 1978, 1984, 1989)),
        (1972, 51),
    ],
    ("Liu-Wu", "liu_wu_monthly.csv", *_LONG): [(1974, 20), (1983, 20), (1992, 20), (2001, 20), (1989, 33)],
    ("GSW", "gsw_daily.csv", *_LONG): [
        *((first, 20) for first in (1972, 1980, 1988, 1996, 2005)),
        *((first, 33) for first in (1972, 1992)),
    ],
    ("Fama-Bliss, from 1m", "downloads/FBFitted.txt", *_SHORT): [(1972, 20), (1976, 20), (1981, 20)],
    ("UK", _UK, *_LONG): [*((first, 20) for first in (1973, 1979, 1985, 1991, 1996)), (1983, 33)],
    ("Japan", "downloads/japan_mof_jgbcme_all_cut.csv", *_LONG): [(2002, 20), (2004, 20)],
    ("Euro area, from 3m", "downloads/ecb", 3, 12, 60, 120, 360): [(2005, 20), (2005, 12), (2013, 12)],
}


class Verdict(NamedTuple):
    """What one panel's runs showed."""

    n_converged: int
    n_missed: int
    n_missed_quietly: int
    errors_apart: float
    n_modes: int


def panels() -> Iterator[tuple[str, dtsm.YieldPanel]]:
    for (name, file, *maturities), windows in _WINDOWS.items():
        whole = dtsm.read_yields(common.reference_path("data", file), maturities)
        for first, years in windows:
            last = first + years - 1
            yield f"{name}, {first} to {last}", dtsm.read_yields(whole, start=str(first), end=str(last))


def widely(target: Target, model: dtsm.JSZ | dtsm.AFNS) -> Target:
    """Return the target with starts that owe nothing to the model's own rule for them."""

    def scatter(best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        starts = np.tile(best, (72, 1))
        if isinstance(model, dtsm.JSZ):
            starts[:, :3] = np.exp(rng.uniform(np.log(0.005), np.log(3), (len(starts), 3)))
        else:
            starts[:, 1] = np.log(rng.uniform(0.01, 0.3, len(starts)))
            count = len(model.maturities)
            starts[:, -count:] = np.log(rng.choice([0.015, 0.06, 0.25], (len(starts), count)))
        return starts

    return target._replace(scatter=scatter)


def judge(model: dtsm.JSZ | dtsm.AFNS, n_seeds: int) -> Verdict:
    fits = [common.quiet_fit(model, seed=seed) for seed in range(n_seeds)]
    with jax.enable_x64(True):
        target = collapsed_target(model.spec) if isinstance(model, dtsm.JSZ) else model.spec.target()
        wide = max(peak.value for peak in find_modes(widely(target, model), n_seeds).peaks)
    heights = np.array([fit.sample.facts["highest_peak"] for fit in fits])
    has_missed, has_converged = heights < max(wide, *heights) - 1, np.array([fit.converged for fit in fits])
    apart = [
        abs(one.log_evidence - other.log_evidence) / np.hypot(one.log_evidence_se, other.log_evidence_se)
        for one, other in itertools.combinations(fits, 2)
    ]
    return Verdict(
        has_converged.sum(),
        has_missed.sum(),
        (has_missed & has_converged).sum(),
        max(apart, default=0.0),
        max(fit.sample.facts["n_modes"] for fit in fits),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["JSZ", "AFNS"])
    parser.add_argument("--seeds", type=common.count, default=3, help="how many seeds to try, from 0 up")
    parser.add_argument("--only", default="", help="run only the panels whose name holds this")
    options, verdicts = parser.parse_args(), []

    def rows() -> Iterator[list[str]]:
        for name, panel in panels():
            if options.only in name:
                verdicts.append(verdict := judge(getattr(dtsm, options.model)(panel), options.seeds))
                yield [name, *(f"{figure:.2g}" for figure in verdict)]

    print(common.machine())
    common.print_table(("Panel", "Converged", "Missed", "Missed quietly", "Errors apart", "Modes"), rows())
    total, n_runs = Verdict(*np.sum(verdicts, axis=0)), options.seeds * len(verdicts)
    n_agreeing = sum(verdict.errors_apart <= 4 for verdict in verdicts)
    common.print_measures(
        [
            common.Measure(
                "Converged", f"{total.n_converged:.0f} of {n_runs}", "95%", total.n_converged >= 0.95 * n_runs
            ),
            common.Measure(
                "Panels whose seeds agree",
                f"{n_agreeing} of {len(verdicts)}",
                "all",
                n_agreeing == len(verdicts),
            ),
            common.Measure("Missed the best known mode", f"{total.n_missed:.0f}"),
            common.Measure(
                "Of those, called converged", f"{total.n_missed_quietly:.0f}", "0", not total.n_missed_quietly
            ),
        ]
    )


if __name__ == "__main__":
    main()
