"""Running the Python examples of a page of the manual, in their order, against what they say they print.

The comment on a ``print`` is its output. A number there is rounded, and may be off by one in its last digit.
"""

import contextlib
import inspect
import re
import runpy
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import palmjax as pj

EXAMPLE = re.compile(r"^ *```py(?:thon)?\b.*?\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
WORD = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?|[A-Za-z]\w*")


class Output(NamedTuple):
    printed: str
    promised: str

    @property
    def agrees(self) -> bool:
        found, wanted = WORD.findall(self.printed), WORD.findall(self.promised)
        return len(found) == len(wanted) and all(map(_same, found, wanted))


def _same(found: str, wanted: str) -> bool:
    if "." not in wanted or found[0].isalpha():
        return found == wanted
    return abs(float(found) - float(wanted)) <= 1.5 * 10 ** -len(wanted.partition(".")[2])


def script_of(page: str) -> str:
    """The examples in a page of Markdown, as one program."""
    return "\n".join(map(textwrap.dedent, EXAMPLE.findall(page)))


def run(script: str) -> list[Output]:
    """Run it in an empty folder. A warning about a result is an error."""
    outputs = []

    def record(*values: object) -> None:
        line = script.splitlines()[inspect.stack(0)[1].lineno - 1]
        outputs.append(Output(" ".join(map(str, values)), line.partition("  # ")[2]))

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        for category in (pj.ConvergenceWarning, pj.ModelWarning, pj.TrainingWarning):
            warnings.simplefilter("error", category)
        Path("examples.py").write_text(script, encoding="utf-8")
        runpy.run_path("examples.py", {"print": record}, run_name="__main__")
    return outputs
