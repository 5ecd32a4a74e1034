"""The `dtsm` command. Each subcommand imports what it needs when it runs, so that help comes at once."""

import gc
import os
import sys
from collections.abc import Sequence

import cyclopts

from dtsm_jax.cli import batch, data, fit, learning, report, scenario
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.version import __version__

app = cyclopts.App(
    name="dtsm",
    help="Split bond yields into expected short rates and term premia, and find which risks are priced.",
    version=__version__,
    suppress_keyboard_interrupt=False,
    default_parameter=cyclopts.Parameter(negative_iterable=(), show_choices=True),
)
app.command(fit.fit)
app.command(data.data)
app.command(report.report)
app.command(scenario.scenario)
app.command(learning.update)
app.command(learning.backtest)
app.command(batch.batch)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for bad input, which is reported in one line."""
    if arguments is None:
        gc.set_threshold(100_000)  # Imports and tracing make many objects, and little garbage.
    status = 0
    try:
        status = app(arguments, exit_on_error=False, print_error=False, result_action="return_value")
        sys.stdout.flush()
    except (InputError, cyclopts.CycloptsError) as error:
        print(f"dtsm: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("dtsm: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status or 0
