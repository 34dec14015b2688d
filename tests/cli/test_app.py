import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import palmjax as pj
from palmjax.cli.app import app
from palmjax.cli.commands.options import Json, Quiet
from palmjax.cli.runtime.cache import use_compilation_cache
from palmjax.cli.runtime.running import running
from palmjax.files.errors import FileError, warn

COMMANDS = [command.name or command.callback.__name__ for command in app.registered_commands]


@pytest.fixture
def with_body(monkeypatch):
    """Registers a command ``probe`` that calls the given function with its terminal."""
    monkeypatch.setattr(app, "registered_commands", [])

    def register(body):
        @app.command()
        def probe(json: Json = False, quiet: Quiet = False):
            with running(json, quiet) as terminal:
                body(terminal)

    return register


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_has_examples(palmjax, command):
    status, out, err = palmjax(f"{command} --help")
    assert (status, err) == (0, "")
    assert f"palmjax {command}" in out.partition("Examples:")[2]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "palmjax", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "scipy", "matplotlib", "rich"}


def test_version(palmjax):
    assert palmjax("--version").out.endswith(f"(jax {jax.__version__})\n")


def test_unknown_option(palmjax):
    outcome = palmjax("--colour")
    assert outcome.status == 2
    assert "--colour" in outcome.error


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (FileError("[red]é\n.png", "is empty"), 1, "error: [red]é .png: is empty"),
        (MemoryError(), 1, "out of memory"),
        (RuntimeError("RESOURCE_EXHAUSTED: Out of memory\nallocating"), 1, "out of memory"),
        (OSError(28, "full"), 1, "No space left"),
        (KeyError("x"), 1, "PALMJAX_TRACEBACK"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_every_failure_is_one_line(palmjax, with_body, error, status, words):
    def fail(terminal):
        raise error

    with_body(fail)
    outcome = palmjax("probe")
    assert outcome.status == status
    assert words in outcome.error


def test_a_closed_pipe_is_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [sys.executable, "-m", "palmjax", "--version"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_streams(palmjax, with_body):
    def body(terminal):
        with terminal.progress("Working on [bold]") as progress:
            warn("[red].png", "lost depth")
            progress(1, "")
        terminal.result({"file": Path("é"), "psnr": np.float32("inf"), "shape": np.arange(2)}, ["[red] é"])

    with_body(body)
    note = "note: [red].png: lost depth\n"
    assert palmjax("probe") == (0, "[red] é\n", f"Working on [bold] ...\n{note}")
    assert palmjax("probe --quiet") == (0, "", note)
    assert json.loads(palmjax("probe --quiet --json").out) == {"file": "é", "psnr": None, "shape": [0, 1]}


def test_a_warning_that_no_report_brought_is_not_lost(palmjax, with_body):
    with_body(lambda terminal: warnings.warn("Not converged", pj.ConvergenceWarning, stacklevel=1))
    assert palmjax("probe") == (3, "", "note: Not converged\n")


@pytest.mark.skipif(os.name == "nt", reason="Windows has its own variable")
def test_cache_is_the_users_own_and_optional(monkeypatch, tmp_path):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    Path("file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    use_compilation_cache()
    assert jax.config.jax_compilation_cache_dir is None
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    use_compilation_cache()
    jax.jit(lambda x: x + 41.5)(1.0)
    assert list(Path("palmjax").iterdir())
