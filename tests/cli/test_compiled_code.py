"""The command's cache of compiled code mends itself."""

import subprocess
import sys
import zlib

import pytest

from dtsm_jax.cli import cache

COMMAND_THEN_COMPILE = """
from dtsm_jax.cli import main
main()
import jax
jax.jit(lambda x: 2 * x + 1)(1.0)
"""


@pytest.mark.parametrize("kept", [0, 1, 50, -1])
def test_only_a_broken_entry_is_removed_even_if_it_was_once_whole(kept, tmp_path):
    content = zlib.compress(bytes(range(256)))
    for name in "good-cache", "bad-cache":
        (tmp_path / name).write_bytes(content)
    cache._remove_broken_entries(tmp_path)
    assert len(list(tmp_path.glob("*-cache"))) == 2
    (tmp_path / "bad-cache").write_bytes(content[:kept])
    cache._remove_broken_entries(tmp_path)
    assert [entry.name for entry in tmp_path.glob("*-cache")] == ["good-cache"]


@pytest.mark.slow
def test_the_next_command_replaces_a_truncated_entry(tmp_path, monkeypatch):
    monkeypatch.setenv("DTSM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def complaints():
        command = [sys.executable, "-c", COMMAND_THEN_COMPILE, "--version"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    complaints()
    (entry,) = (tmp_path / "cache" / "compiled").glob("*lambda*-cache")
    half = entry.stat().st_size // 2
    entry.write_bytes(entry.read_bytes()[:half])
    (entry.parent / "whole.json").write_text('{"cut sh')
    assert "compilation cache" not in complaints()
    assert entry.stat().st_size > half

    written = entry.stat().st_mtime_ns
    assert "compilation cache" not in complaints()
    assert entry.stat().st_mtime_ns == written
