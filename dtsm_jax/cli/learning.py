"""`dtsm update` and `dtsm backtest`."""

import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from dtsm_jax.cli.options import DefaultModelOptions, ModelOptions, load_model, model_flags
from dtsm_jax.core.flags import DataOptions, ReaderOptions, numbers
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.files import require_folder

if TYPE_CHECKING:
    from dtsm_jax.data.panel import YieldPanel
    from dtsm_jax.results.sequential import Sequential


def update(
    state: Path,
    /,
    *source: str,
    train_end: str | None = None,
    particles: int = 2000,
    spike: str = "point",
    seed: int = 0,
    progress: bool = True,
    data: DataOptions = DataOptions(),
    model: DefaultModelOptions = DefaultModelOptions(),
) -> None:
    """Bring a saved sequential state up to date. With no new date, or after an error, the file is untouched.

    Args:
        state: The saved state.
        source: Files or folders of yields, or gsw or fred to download them.
        train_end: If there is no state yet, start one with this last training date. The model's flags,
            particles, spike and seed count only then, but --surveys, --macro and --lower-bound bring those up
            to date.
        particles: The number of particles.
        spike: point or ssvs.
        seed: The same seed gives the same particles.
        progress: Show a progress bar in a terminal.
    """
    import dtsm_jax as dtsm

    require_folder(state.parent)
    if not state.exists():
        if train_end is None:
            raise InputError(f"There is no state {state}. Check the path, or start one with --train-end.")
        built = load_model(model, list(source), data)
        newer = dtsm.sequential(built, train_end, particles, seed, progress, spike=spike)
    else:
        older = dtsm.load(state)
        if not isinstance(older, dtsm.Sequential):
            raise InputError(f"{state} is a fit. Start a sequential state in a new file, with --train-end.")
        if not source:
            raise InputError("Name the source of the new yields.")
        later = model_flags(model).later_data(data)
        if older.model.arguments().get("surveys") is not None and "surveys" not in later:
            print("dtsm: warning: without --surveys, the state learns from no new survey.", file=sys.stderr)
        newer, last = _updated(older, list(source), data, progress, later), older.model.panel.dates[-1]
        if newer is older:
            print(f"No new date after {last:%Y-%m}. {state} is unchanged.")
            return
        for note in newer.model.panel.notes:
            if note not in older.model.panel.notes:
                print(f"dtsm: warning: {note}", file=sys.stderr)
    newer.save(state)
    date, premium = next(newer.term_premium().iloc[-1:].iterrows())
    print(
        f"Wrote {state}, up to {date:%Y-%m}. The long-term premium is {premium['mean']:.2f}%, with a band "
        f"from {premium['lower']:.2f} to {premium['upper']:.2f}."
    )


def _updated(
    state: "Sequential", sources: list[str], data: DataOptions, progress: bool, later: dict[str, object]
) -> "Sequential":
    from dtsm_jax.data.maturities import describe, to_months_list
    from dtsm_jax.data.periods import window

    own = state.model.panel
    if data.maturities and sorted(to_months_list(data.maturities)) != own.maturities:
        raise InputError(f"The state has the maturities {describe(own.maturities)}. Leave out --maturities.")
    maturities, frequency = ",".join(map(str, own.maturities)), data.frequency or own.frequency
    panel = dataclasses.replace(
        data, maturities=maturities, start=f"{own.dates[0]:%Y-%m}", frequency=frequency
    ).read(sources)
    is_wanted = window(data.start, None).holds(panel.dates.to_numpy(), frequency)
    newer = (
        state.update(panel.with_frame(panel.to_frame()[is_wanted]), progress, **later)
        if is_wanted.any()
        else state
    )
    if is_wanted.any() and panel.dates[-1] > newer.model.panel.dates[-1]:
        print(
            f"Left {panel.dates[-1]:%Y-%m} for later, because it is unfinished, or lacks a yield or a macro "
            "value."
        )
    return newer


class _AllMaturities(DataOptions):
    """Reads every maturity, since realised returns need others than the model's."""

    def read(self, sources: list[str]) -> "YieldPanel":
        return DataOptions.read(dataclasses.replace(self, maturities=None), sources)


def backtest(
    *source: str,
    train_end: str,
    horizons: str = "1,6,12",
    maturities: str = "24,60,120",
    model_maturities: str | None = None,
    interpolate: bool = False,
    refit_every: str | None = None,
    risk_aversion: float = 3,
    bounds: str | None = None,
    particles: int = 2000,
    spike: str = "point",
    seed: int = 0,
    progress: bool = True,
    out: Path = Path("dtsm_backtest"),
    data: ReaderOptions = ReaderOptions(),
    model: ModelOptions = ModelOptions(),
) -> None:
    """Test forecasts of bond returns out of sample, and write the scores, the forecasts and a report.

    Args:
        source: Files or folders of yields, or gsw or fred to download them. By default the embedded US
            yields.
        train_end: The last training date, which is the first origin.
        horizons: The holding periods, in months.
        maturities: The bonds' maturities at sale.
        model_maturities: The maturities that the model fits.
        interpolate: Interpolate yields that realised returns need and the data lack.
        refit_every: Fit again after so many months. By default jsz learns at every date, and others every 12.
        risk_aversion: Of the investor's power utility.
        bounds: The lowest and highest weight on the bond, as in --bounds=-1,2.
        particles: The number of particles.
        spike: point or ssvs.
        seed: The same seed gives the same results.
        progress: Show a progress bar in a terminal.
        out: The folder to write to.
    """
    import dtsm_jax as dtsm
    from dtsm_jax.plots.backtest_report import score_blocks
    from dtsm_jax.plots.outputs import write_backtest
    from dtsm_jax.results.backtest import checked_bounds
    from dtsm_jax.results.document import Summary
    from dtsm_jax.support.checks import positive_number

    positive_number("risk_aversion", risk_aversion)
    limits = None if bounds is None else checked_bounds(numbers(bounds, float, "--bounds takes two numbers"))
    require_folder(out)
    built = load_model(
        model, list(source), _AllMaturities(**dataclasses.asdict(data), maturities=model_maturities)
    )
    test = dtsm.backtest(
        built,
        train_end,
        horizons,
        maturities,
        seed,
        progress,
        particles=particles,
        spike=spike,
        interpolate=interpolate,
        refit_every=refit_every,
    )
    written = write_backtest(test, out, risk_aversion, limits)
    print(Summary(score_blocks(test, risk_aversion, limits)))
    print(f"\nWrote {', '.join(map(str, written))}.")
