"""Every Python example of the README and the manual runs, and prints what it says."""

import re
from pathlib import Path

import pytest

from experiments.examples import Output, run, script_of
from experiments.released_manual import faults

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SCRIPTS = {page.name: script for page in PAGES if (script := script_of(page.read_text(encoding="utf-8")))}


def test_what_counts_as_agreement():
    assert Output("(3, 4) True [0.996 2.1]", "(3, 4) True [1.00 2.1]").agrees
    assert not any(Output("(3, 4) 0.9", wrong).agrees for wrong in ("(3, 5) 0.9", "(3, 4) 1.1", "(3, 4)"))
    assert not Output("nan", "1.0").agrees


def test_a_wrong_value_and_a_warning_are_faults():
    assert faults("print(1)  # 1\nprint(2)  # 3") == ["printed 2, not 3"]
    (fault,) = faults("import warnings, palmjax\nwarnings.warn('no gap', palmjax.ConvergenceWarning)")
    assert "ConvergenceWarning: no gap" in fault


@pytest.mark.parametrize("page", ["README.md", *sorted(SCRIPTS.keys() - {"README.md"})])
def test_examples_print_what_they_say(page):
    outputs = run(SCRIPTS[page])
    assert outputs, "a page's examples should show a result"
    assert [output for output in outputs if not output.agrees] == []


def test_only_the_commands_name_flags():
    package = ROOT / "palmjax"
    library = [path for path in package.rglob("*.py") if "cli" not in path.relative_to(package).parts]
    assert len(library) > 100
    assert not [path for path in library if re.search(r"[\s\"'(]--[a-z]", path.read_text("utf-8"))]
