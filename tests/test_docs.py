"""Every Python example of the README and the manual runs in the order of its page, and prints what it says.

The comment on a ``print`` is its output. A number there is rounded, and may be off by one in its last digit.
"""

import inspect
import re
import runpy
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^ *```py(?:thon)?\b.*?\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
WORD = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?|[A-Za-z]\w*")


def script_of(page):
    return "\n".join(map(textwrap.dedent, EXAMPLE.findall(page.read_text(encoding="utf-8"))))


PAGES = [ROOT / "README.md", *filter(script_of, sorted(ROOT.glob("docs/**/*.md")))]


def agrees(printed, promised):
    def same(found, wanted):
        if "." not in wanted or found[0].isalpha():
            return found == wanted
        return abs(float(found) - float(wanted)) <= 1.5 * 10 ** -len(wanted.partition(".")[2])

    found, wanted = WORD.findall(printed), WORD.findall(promised)
    return len(found) == len(wanted) and all(map(same, found, wanted))


def test_what_counts_as_agreement():
    assert agrees("(3, 4) True [0.996 2.1]", "(3, 4) True [1.00 2.1]")
    assert not any(agrees("(3, 4) 0.9", wrong) for wrong in ("(3, 5) 0.9", "(3, 4) 1.1", "(3, 4)"))
    assert not agrees("nan", "1.0")


@pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning", "error::palmjax.ModelWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_they_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script, outputs = script_of(page), []

    def record(*values):
        line = script.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        outputs.append((" ".join(map(str, values)), line.partition("  # ")[2]))

    Path("examples.py").write_text(script, encoding="utf-8")
    runpy.run_path("examples.py", {"print": record}, run_name="__main__")
    assert outputs, "a page's examples should show a result"
    assert [pair for pair in outputs if not agrees(*pair)] == []
