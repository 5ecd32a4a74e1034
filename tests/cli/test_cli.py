"""The `dtsm` command."""

import subprocess
import sys

import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.cli import main


@pytest.fixture
def source(panel, tmp_path):
    panel.to_frame().to_csv(tmp_path / "yields.csv")
    return str(tmp_path / "yields.csv")


def test_fit_writes_what_python_gives(fit, source, tmp_path, capsys):
    assert main(["fit", source, "--draws", "2000", "--out", str(tmp_path / "out")]) == 0
    assert "Most probable models" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out" / "term_premium.csv", index_col="date")
    expected = fit.term_premium(120)
    assert table[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)
    pd.testing.assert_frame_equal(dtsm.load(tmp_path / "out" / "posterior.nc").parameters(), fit.parameters())


def test_flags_reach_the_model_of_the_embedded_data(tmp_path, capsys):
    flags = (
        "--maturities 1,3,6,1y,3y,5y,10y --start 1960-01 --end 1985-12 --restrictions 1,7 --g 50 --draws 20"
    )
    assert main(["fit", *flags.split(), "--out", str(tmp_path)]) == 0
    assert "warning: " in capsys.readouterr().err
    model = dtsm.load(tmp_path / "posterior.nc").model
    assert (len(model.panel), len(model.maturities), model.restrictions, model.g) == (312, 7, (1, 7), 50)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("absent.csv", "absent.csv"),
        ("--restrictions 13", "from 1 to 12"),
        ("--restrictions some", "--restrictions takes"),
        ("--maturities 12,60", "at least 4 maturities"),
        ("--maturities 7y", "no 7y yield"),
        ("--start 1990-09", "complete dates"),
        ("--draws many", "--draws"),
        ("--prob 95", "between 0 and 1"),
        ("--colour", "--colour"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(flags, message, tmp_path, capsys):
    assert main(["fit", *flags.split(), "--out", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_an_unusable_folder_is_refused_before_sampling(source, capsys):
    assert main(["fit", "--out", source]) == 2
    assert "is not a folder" in capsys.readouterr().err


def test_help_imports_no_jax():
    command = [sys.executable, "-X", "importtime", "-m", "dtsm_jax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--maturities" in done.stdout
    assert " jax\n" not in done.stderr
