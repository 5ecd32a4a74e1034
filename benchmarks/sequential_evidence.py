"""The sequential evidence and its stated error, against batch fits of the same data."""

import argparse

import numpy as np
import pandas as pd

import dtsm_jax as dtsm
from benchmarks.common import machine, print_frame, quiet_fit
from benchmarks.forecasting import sample

CASES = [("1985", "1996", "2007"), ("1985", "1996", "2022")]
N_CHECKS = 4


def compare(start: str, train_end: str, end: str, n_seeds: int) -> dict[str, str]:
    """Return the size of the errors over seeds, at evenly spaced dates that end with the last."""
    model = sample(start, end)
    states = [dtsm.sequential(model, train_end, seed=seed, progress=False) for seed in range(n_seeds)]
    learnt, dates = states[0].model, states[0].history.index
    dates = dates[np.linspace(0, len(dates) - 1, N_CHECKS + 1).astype(int)[1:]]
    fits = [quiet_fit(learnt.replace(panel=dtsm.read_yields(learnt.panel, end=date))) for date in dates]
    found, stated = (
        np.array([state.history.loc[dates, name] for state in states])
        for name in ("log_evidence", "log_evidence_se")
    )
    errors = found - [fit.log_evidence for fit in fits]
    scores = errors / np.hypot(stated, [fit.log_evidence_se for fit in fits])
    figures = {
        "Stated error": np.sqrt(np.mean(stated**2)),
        "Spread over seeds": np.sqrt(found.var(axis=0, ddof=1).mean()),
        "Mean gap to batch": errors.mean(),
        "Largest gap": np.abs(errors).max(),
        "Largest gap in standard errors": np.abs(scores).max(),
    }
    return {name: f"{value:z.3f}" for name, value in figures.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4)
    seeds = parser.parse_args().seeds
    print(machine())
    for case in CASES:
        name = "{} to {}, then to {}".format(*case)
        print_frame(pd.DataFrame({name: compare(*case, seeds)}).T.rename_axis("Trained on"))
