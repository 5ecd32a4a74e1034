"""The speed and memory of the JSZ fit on `paper_sample`, against baselines that run beside it.

A sampler's speed is its worst bulk ESS, over all parameters and indicators, for each second of wall time.
Compilation does not count. The library's samplers pay for the model, the ML search, warm-up and the
convergence checks. The two slow baselines run one chain each, and pay only for the draws that they keep.
"""

import argparse
import functools
import statistics
import tempfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

import dtsm_jax as dtsm
from benchmarks import common, numpy_gvs
from benchmarks.common import Measure

_ROWS = ("numpy", "seeds", "factors", "gvs", "numpyro", "dates", "memory")
_CHAINS = 4


class _Speed(NamedTuple):
    sampler: str
    n_draws: int
    seconds: float
    worst: common.Worst

    @property
    def ess_per_second(self) -> float:
        return self.worst.ess / self.seconds

    def cells(self) -> tuple[str, ...]:
        rates = f"{self.n_draws / self.seconds:,.0f}", f"{self.ess_per_second:,.2f}"
        worst = f"{self.worst.ess:,.0f} ({self.worst.name})"
        return self.sampler, f"{self.n_draws:,}", f"{self.seconds:.2f}", worst, *rates


def _sample_numpyro(model: dtsm.JSZ, seconds: float, warmup: int, seed: int) -> tuple[float, common.Scalars]:
    """Warm one chain of `DiscreteHMCGibbs` up, then run it for about `seconds`."""
    from numpyro.infer import NUTS, DiscreteHMCGibbs

    with jax.enable_x64(True):
        kernel = DiscreteHMCGibbs(NUTS(model.numpyro_model, dense_mass=True), modified=True)
        state = kernel.init(jax.random.PRNGKey(seed), warmup, None, (), {})

        @jax.jit
        def advance(state: Any) -> tuple[Any, dict[str, jax.Array]]:
            state = kernel.sample(state, (), {})
            sites = kernel.postprocess_fn((), {})(state.z)
            return state, {name: values for name, values in sites.items() if name != "slab"}

        def step() -> dict[str, Any]:
            nonlocal state
            state, sites = advance(state)
            return jax.device_get(sites)

        for _ in range(warmup):
            step()
        return common.draw_for(seconds, step)


class _Benchmark:
    """One method for each row. Rows share the runs that they have in common."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.case = options, common.reference_cases()["paper_sample"]
        self.model = common.case_model(self.case)
        self.speeds: list[_Speed] = []
        self.numpy_draws: common.Scalars | None = None

    def numpy(self) -> Measure:
        seconds, self.numpy_draws = numpy_gvs.sample(
            self.model, self.options.numpy_seconds, self.options.seed
        )
        return self._against("the appendix's GVS in NumPy", seconds, self.numpy_draws, 120_000)

    def seeds(self) -> Measure:
        """Each seed's time is the lesser of two runs, so that the machine's drift is not laid to a seed."""
        turns = [[self._time_fit(self.model, offset=seed)[0] for seed in range(20)] for _ in range(2)]
        times = list(map(min, *turns))
        ratio = max(times) / statistics.median(times)
        return Measure(
            "The slowest of 20 seeds, against their median", f"{ratio:.2f} times", "1.5", ratio <= 1.5
        )

    def factors(self) -> Measure:
        """The three models take turns, seed by seed. The first turn compiles."""
        nine = self.case | {"maturities": [3, 6, *self.case["maturities"]]}
        models = [common.case_model(nine | {"n_factors": count}) for count in (3, 4, 5)]

        def speed(model: dtsm.JSZ, offset: int) -> float:
            seconds, fit = self._time_fit(model, offset=offset)
            return common.worst_ess(common.fit_scalars(fit)).ess / seconds

        turns = [[speed(model, max(turn, 0)) for model in models] for turn in range(-1, self.options.repeats)]
        three, four, five = (statistics.median(each[1:]) for each in zip(*turns, strict=True))
        return Measure(
            "Worst ESS a second on nine maturities with four and five factors, against three",
            f"{four / three:.2f}; {five / three:.3f} ({three:,.0f} with three)",
            "0.2; 0.06",
            four >= 0.2 * three and five >= 0.06 * three,
        )

    def gvs(self) -> Measure:
        common.quiet_fit(self.model, sampler="gvs", chains=_CHAINS, draws=4, warmup=0)  # This compiles it.
        seconds, fit = self._time_fit(self.model, "gvs")
        return self._against('the compiled "gvs"', seconds, common.fit_scalars(fit), 50)

    def numpyro(self) -> Measure:
        options = self.options
        run = _sample_numpyro(self.model, options.numpyro_seconds, options.numpyro_warmup, options.seed)
        return self._against("NumPyro's `DiscreteHMCGibbs`", *run, None)

    def dates(self) -> Measure:
        """Both panels are simulated from the ML estimate, so that they differ only in length."""
        params, n_dates = dtsm.maximum_likelihood(self.model).params, len(self.model.panel)
        models = [
            self.model.replace(panel=self.model.simulate(params, length, self.options.seed))
            for length in (n_dates, 10 * n_dates)
        ]
        turns = [[self._time_fit(model)[0] for model in models] for _ in range(1 + self.options.repeats)]
        short, long = (
            statistics.median(times[1:]) / (_CHAINS * self.options.draws)
            for times in zip(*turns, strict=True)
        )
        return Measure(
            "Time for each draw with ten times the dates",
            f"{long / short:.2f} times ({long * 1e6:.1f} µs against {short * 1e6:.1f} µs)",
            "at most 1.2 times",
            long / short <= 1.2,
        )

    def memory(self) -> Measure:
        peak = self._command.peak_gb
        return Measure(
            "Peak memory of the default fit with its term premium",
            f"{peak:.2f} GB",
            "under 1.5 GB",
            peak < 1.5,
        )

    @functools.cached_property
    def default(self) -> tuple[_Speed, common.Scalars]:
        """The default sampler's median speed over seeds, and its draws. A first run compiles it."""
        draws, speeds = common.fit_scalars(self._time_fit(self.model)[1]), []
        for offset in range(self.options.repeats):
            seconds, fit = self._time_fit(self.model, offset=offset)
            worst = common.worst_ess(common.fit_scalars(fit))
            speeds.append(_Speed("the default", draws["k_inf"].size, seconds, worst))
        return sorted(speeds, key=lambda speed: speed.ess_per_second)[(len(speeds) - 1) // 2], draws

    @functools.cached_property
    def _command(self) -> common.Usage:
        """The cost of `dtsm fit` with default settings, which also writes the term premium."""
        case = self.case
        source = str(common.reference_path("data", case["file"]))
        sample = ["--start", case["start"], "--end", case["end"]]
        maturities = ["--maturities", ",".join(map(str, case["maturities"]))]
        with tempfile.TemporaryDirectory() as folder:
            return common.cold_python("-m", "dtsm_jax", "fit", source, *sample, *maturities, "--out", folder)

    def _time_fit(self, model: dtsm.JSZ, sampler: str = "auto", offset: int = 0) -> tuple[float, dtsm.Fit]:
        """Time the fit of a new copy of the model, which has yet to search for its ML estimate."""
        settings = {"chains": _CHAINS, "draws": self.options.draws, "seed": self.options.seed + offset}
        return common.timed(lambda: common.quiet_fit(model.replace(), sampler=sampler, **settings))

    def _against(self, sampler: str, seconds: float, draws: common.Scalars, target: int | None) -> Measure:
        default, default_draws = self.default
        worst = common.worst_ess(draws, common.varying(default_draws))
        speed = _Speed(sampler, draws["k_inf"].size, seconds, worst)
        self.speeds.append(speed)
        ratio = default.ess_per_second / speed.ess_per_second
        measure = Measure(f"Worst ESS per second, against {sampler}", f"{ratio:,.0f} times")
        return (
            measure._replace(target=f"at least {target:,} times", met=bool(ratio >= target))
            if target
            else measure
        )

    def measures(self) -> Iterator[Measure]:
        return (getattr(self, row)() for row in self.options.rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=_ROWS, default=_ROWS, help="what to measure")
    parser.add_argument(
        "--draws", type=common.count, default=25_000, help="draws in each of a fit's 4 chains"
    )
    parser.add_argument(
        "--repeats", type=common.count, default=5, help="runs behind the median of a short time"
    )
    parser.add_argument("--numpy-seconds", type=float, default=200, help="how long NumPy's GVS draws")
    parser.add_argument("--numpyro-seconds", type=float, default=30, help="how long NumPyro draws")
    parser.add_argument("--numpyro-warmup", type=common.count, default=150, help="NumPyro's warm-up steps")
    parser.add_argument("--seed", type=int, default=0)
    benchmark = _Benchmark(parser.parse_args())

    print(common.machine())
    common.print_measures(benchmark.measures())
    if benchmark.speeds:
        header = ("Sampler", "Draws", "Seconds", "Worst ESS", "Draws a second", "ESS a second")
        common.print_table(header, (speed.cells() for speed in (benchmark.default[0], *benchmark.speeds)))
        print("\nA worst ESS below about 100 is a rough estimate, and so is the ratio that rests on it.")
    if benchmark.numpy_draws:
        numpy_gvs.print_comparison(benchmark.numpy_draws, benchmark.default[1])


if __name__ == "__main__":
    main()
