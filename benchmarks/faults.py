"""Plant faults in a scratch copy of the library, one at a time, and count those that `make test` catches.

    python -m benchmarks.faults [WORD ...] [--check] [--whole-suite]

`faults.toml` lists the faults. Each one first meets the few tests that it names, without the reference
folder. If they pass, it survives, unless `--whole-suite` then finds another quick test that fails.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import pytest

ROOT = Path(__file__).resolve().parents[1]
_COPIED = ("dtsm_jax", "tests", "benchmarks", "docs", "notebooks", "README.md", "pyproject.toml")
_PRELOADED = ["pytest", "jax", "arviz", "statsmodels.api", "hypothesis", "xarray"]
"""Importing these takes longer than most tests, so each run is a fork of a process that has done it.

None of them may make a JAX array on import, as BlackJAX does: a fork loses JAX's threads, and hangs.
"""


class Fault(NamedTuple):
    """A snippet that occurs once in the package, what replaces it, and the tests likeliest to notice."""

    group: str
    name: str
    right: str
    wrong: str
    tests: list[str]
    """Names of test functions, each with any more words of pytest's `-k`."""


def read_faults() -> list[Fault]:
    """Return every fault in the list."""
    groups = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
    return [Fault(group, **entry) for group, entries in groups.items() for entry in entries]


def only_place(snippet: str, folder: Path) -> Path:
    """Return the file that holds a snippet, which must occur exactly once in the folder."""
    places = [
        path for path in folder.rglob("*.py") for _ in range(path.read_text(encoding="utf-8").count(snippet))
    ]
    if len(places) != 1:
        raise LookupError(f"{snippet!r} occurs {len(places)} times in {folder.name}/, and must occur once.")
    return places[0]


def selection(tests: Sequence[str], root: Path) -> list[str]:
    """Return the arguments that make pytest run these tests."""
    files = [only_place(f"def {test.split()[0]}(", root / "tests") for test in tests]
    return [*map(str, dict.fromkeys(files)), "-k", " or ".join(f"({test})" for test in tests)]


def require_current(faults: Sequence[Fault]) -> None:
    """Stop, and name each fault whose snippet or tests are gone."""
    problems = []
    for fault in faults:
        try:
            only_place(fault.right, ROOT / "dtsm_jax")
            selection(fault.tests, ROOT)
        except LookupError as error:
            problems.append(f"{fault.name}: {error}")
    if problems:
        sys.exit("\n".join(["Bring these entries of faults.toml up to date.", *problems]))


class Scratch:
    """A copy of the repository, in which tests run."""

    def __init__(self, root: Path, cache: Path) -> None:
        self.root, self.cache = root, cache
        for name in _COPIED:
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, root / name)
        self.processes = multiprocessing.get_context("forkserver")
        self.processes.set_forkserver_preload(_PRELOADED)

    def first_failure(self, arguments: Sequence[str]) -> str | None:
        """Run quick tests until one fails, and return its name and the start of its message."""
        report, log = self.root / "report.xml", self.root / "pytest.log"
        options = ["-x", "-m", "not slow", "--tb=line", f"--junitxml={report}", f"-ocache_dir={self.cache}"]
        report.unlink(missing_ok=True)
        process = self.processes.Process(target=_run_pytest, args=(self.root, [*options, *arguments], log))
        process.start()
        process.join()
        if process.exitcode not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED) or not report.exists():
            sys.exit(f"The tests could not run:\n{log.read_text(encoding='utf-8')}")
        for case in ElementTree.parse(report).iter("testcase"):
            for problem in (*case.iter("failure"), *case.iter("error")):
                return f"{case.get('name')}: {' '.join(problem.get('message', '').split())[:60]}"
        return None

    def catcher(self, fault: Fault, is_whole_suite: bool) -> str | None:
        """Plant a fault, and return the failure that it causes."""
        path = only_place(fault.right, self.root / "dtsm_jax")
        source = path.read_text(encoding="utf-8")
        planted = source.replace(fault.right, fault.wrong)
        compile(planted, path, "exec")  # A syntax error would pass for a catch.
        path.write_text(planted, encoding="utf-8")
        try:
            failure = self.first_failure(selection(fault.tests, self.root))
            return self.first_failure([]) if is_whole_suite and not failure else failure
        finally:
            path.write_text(source, encoding="utf-8")


def _run_pytest(root: Path, arguments: list[str], log: Path) -> None:
    os.chdir(root)
    os.environ.pop("DTSM_REFERENCE_DIR", None)
    os.environ["PYTHONPATH"] = str(root)
    sys.path.insert(0, str(root))
    sys.dont_write_bytecode = True  # Python could take a file of the same size and second for unchanged.
    with log.open("w") as output:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(output.fileno(), stream.fileno())
        sys.exit(int(pytest.main(arguments)))


def print_shares(faults: Sequence[Fault], survivors: Sequence[Fault]) -> None:
    """Print the share caught in each group, and in all."""
    print("\n| Faults | Planted | Caught | Share |\n| --- | --- | --- | --- |")
    for group in [*dict.fromkeys(fault.group for fault in faults), "all"]:
        planted = [fault for fault in faults if group in (fault.group, "all")]
        caught = sum(fault not in survivors for fault in planted)
        print(f"| {group} | {len(planted)} | {caught} | {caught / len(planted):.0%} |")


def main() -> int:
    """Run the study, and return 1 if a fault survives."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", help="plant only faults with one of these in their group or name")
    parser.add_argument("--check", action="store_true", help="only check that the list fits the code")
    parser.add_argument("--whole-suite", action="store_true", help="run every quick test on a survivor")
    parser.add_argument("--cache", type=Path, default=ROOT / ".pytest_cache", help="pytest's cache folder")
    options = parser.parse_args()
    faults = [
        fault
        for fault in read_faults()
        if any(word in f"{fault.group} {fault.name}" for word in options.words or [""])
    ]
    if not faults:
        parser.error("no fault has any of those words")
    require_current(faults)
    if options.check:
        print(f"All {len(faults)} faults can be planted.")
        return 0

    survivors = []
    with tempfile.TemporaryDirectory() as folder:
        scratch = Scratch(Path(folder), options.cache.resolve())
        named = selection(sorted({test for fault in faults for test in fault.tests}), scratch.root)
        if failure := scratch.first_failure([] if options.whole_suite else named):
            sys.exit(f"A test fails with no fault planted, so nothing can be counted. {failure}")
        for fault in faults:
            failure = scratch.catcher(fault, options.whole_suite)
            print(f"{fault.name}: {f'caught by {failure}' if failure else 'SURVIVED'}", flush=True)
            if not failure:
                survivors.append(fault)
    print_shares(faults, survivors)
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
