"""The library's keywords become flags, and nothing else changes."""

import numpy as np
import pytest
import typer

import palmjax as pj
from palmjax.cli.app import app
from palmjax.cli.runtime.flags import in_flags, speak_as, words_of
from palmjax.files import FileError


def speak(command, *arguments):
    speak_as(typer.main.get_command(app).commands[command], [command, *arguments])


@pytest.mark.parametrize(
    ("command", "message", "expected"),
    [
        ("solve", "use mu=, or a large enough delta=", "use --mu, or a large enough --delta"),
        ("solve", "raise max_iter, or loosen tol", "raise --max-iter, or loosen --tol"),
        (
            "mri",
            "use sets=2; say centred=False or centred=True.",
            "use --sets 2; say --uncentred or --centred.",
        ),
        (
            "ct",
            "so centre=21.5 is off; give units='degrees'",
            "so --centre 21.5 is off; give --units degrees",
        ),
        ("reconstruct", "try impulses=True; give delta=", "try --impulses; give delta="),
        (
            "solve",
            "a first line sep=, or 'x mu=1 y' (mu=1, mu=2)",
            "a first line sep=, or 'x mu=1 y' (mu=1, mu=2)",
        ),
    ],
)
def test_keywords(command, message, expected):
    speak(command, "tol")
    assert in_flags(message) == expected


def test_names_of_files_and_arrays_stay_as_they_are(palmjax):
    speak("reconstruct", "my mu=1 runs")
    error = FileError("my mu=1 runs/a tol=2 b.csv", "name it a tol=2 b.csv:header, or give mu=")
    assert words_of(error) == "my mu=1 runs/a tol=2 b.csv: name it a tol=2 b.csv:header, or give --mu"
    np.savez("raise tol .npz", **{"mu=1": [1], "mu=2": [2], "tol=3": [3]})
    for name in ("", ":b"):
        error = palmjax("solve", f"raise tol .npz{name}", "b.npy", "-o", "x.npy").error
        assert ("raise tol .npz: " in error, "(mu=1, mu=2, tol=3)" in error, "--" in error) == (
            True,
            True,
            False,
        )


@pytest.mark.parametrize("status", list(pj.Status)[1:])
def test_no_advice_is_for_python_alone(status):
    speak("solve")
    figures = {"iterations": np.int32(5), "gap": np.float32(1), "violation": np.float32(0)}
    (warning,) = pj.Report(status=np.int32(status), **figures).warnings
    assert not [word for word in ("=", " jax.", "max_iter", " tol") if word in in_flags(warning)]
