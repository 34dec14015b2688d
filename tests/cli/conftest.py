import json
from typing import NamedTuple

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

from palmjax.cli.app import run


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def error(self):
        """The one line of a command that failed and printed no result."""
        assert self.status != 0
        assert self.out == ""
        assert "Traceback" not in self.err
        (line,) = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert self.err.endswith(f"{line}\n")
        return line


@pytest.fixture
def palmjax(capsys):
    """Runs a command line in this process: ``palmjax("sense a.png -o a.npz")``, or word by word."""

    def call(*words):
        capsys.readouterr()
        status = run(words[0].split() if len(words) == 1 else [str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture(autouse=True)
def _own_folder_and_cache(tmp_path, tmp_path_factory, monkeypatch):
    """Let tests use bare file names, and keep compilations out of the user's cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path_factory.getbasetemp() / "compilations"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    for name in ("PALMJAX_MAX_BYTES", "PALMJAX_TRACEBACK", "FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    yield
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
