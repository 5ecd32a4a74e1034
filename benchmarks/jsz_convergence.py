"""How well the default JSZ sampler mixes with default settings, on easy and hard samples.

Each figure is the worst over the seeds. R-hat and the bulk ESS are ArviZ's, over all parameters and all
indicators that vary. Every case should have an R-hat of at most 1.01, and some have a target for the ESS.
"""

import argparse
import operator
from typing import Any

import dtsm_jax as dtsm
from benchmarks import common

_HIGHEST_R_HAT = 1.01
_LOWEST_SHARES = {
    "paper_sample": 0.3,
    "unit_and_double_root": 0.15,
    "triple_root": 0.15,
    "liu_wu_1972_2022": 0.15,
    "four_factors": 0.2,
    "five_factors": 0.05,
}


def _cases() -> dict[str, dict[str, Any]]:
    cases = common.reference_cases()
    paper = cases["paper_sample"]
    return cases | {
        "liu_wu_1972_2022": paper
        | {"start": "1972-01", "end": "2022-12", "maturities": [3, 6, *paper["maturities"]]},
        "four_factors": paper | {"n_factors": 4},
        "five_factors": paper | {"n_factors": 5},
    }


def _mixing(model: dtsm.JSZ, seed: int) -> tuple[float, float, float, float]:
    """Return the highest R-hat, the worst ESS for each draw, Pareto-k and the steps for each draw."""
    fit = common.quiet_fit(model, seed=seed)
    draws = common.fit_scalars(fit)
    r_hat = max(common.by_arviz("rhat", draws[name]) for name in common.varying(draws))
    share = common.worst_ess(draws).ess / draws["k_inf"].size
    return r_hat, share, fit.sample.facts["pareto_k"], fit.sample.facts["steps_per_draw"]


def _row(name: str, case: dict[str, Any], n_seeds: int) -> tuple[str, ...]:
    model = common.case_model(case)
    r_hats, shares, pareto_ks, steps = zip(*(_mixing(model, seed) for seed in range(n_seeds)), strict=True)
    target, per_step = _LOWEST_SHARES.get(name, 0), min(map(operator.truediv, shares, steps))
    return (
        f"`{name}`",
        f"{max(r_hats):.4f}",
        f"{min(shares):.1%}",
        f"{per_step:.1%}",
        f"{max(pareto_ks):.2f}",
        " to ".join(f"{each:g}" for each in sorted({min(steps), max(steps)})),
        f"R-hat {_HIGHEST_R_HAT}" + (f", ESS {target:.0%}" if target else ""),
        "yes" if max(r_hats) <= _HIGHEST_R_HAT and per_step >= target else "no",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=common.count, default=3, help="how many seeds to try, from 0 up")
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="the cases to run, by default all")
    options, cases = parser.parse_args(), _cases()
    if unknown := [name for name in options.cases or () if name not in cases]:
        parser.error(f"there is no case {unknown[0]}. Choose from {', '.join(cases)}.")

    print(common.machine())
    print(f"\nThe worst of {options.seeds} seed{'s' * (options.seeds > 1)}:")
    header = ("Case", "R-hat", "ESS per draw", "ESS per step", "Pareto-k", "Steps per draw", "Target", "Met")
    common.print_table(header, (_row(name, cases[name], options.seeds) for name in options.cases or cases))


if __name__ == "__main__":
    main()
