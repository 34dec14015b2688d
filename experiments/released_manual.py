"""Run the Python examples of an earlier commit's README and manual against today's package.

    python -m experiments.released_manual COMMIT [PAGE...]

It exits with 1 if an example fails, warns about its result, or prints other values than its page says.
"""

import argparse
import subprocess
import sys
import traceback
from pathlib import Path

import jax

from experiments import examples

ROOT = Path(__file__).resolve().parents[1]


def _git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8", check=False)
    if done.returncode:
        sys.exit(done.stderr.strip())
    return done.stdout


def scripts_at(commit: str) -> dict[str, str]:
    """The examples of each page that has some, by the page's path."""
    paths = _git("ls-tree", "-r", "--name-only", "--end-of-options", commit, "README.md", "docs").splitlines()
    pages = {path: _git("show", f"{commit}:{path}") for path in paths if path.endswith(".md")}
    return {path: script for path, page in pages.items() if (script := examples.script_of(page))}


def faults(script: str) -> list[str]:
    try:
        outputs = examples.run(script)
    except Exception:  # The other pages are still to be run.
        return [traceback.format_exc()]
    return [f"printed {each.printed}, not {each.promised}" for each in outputs if not each.agrees]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("pages", nargs="*", metavar="PAGE", help="such as docs/solver.md; by default all")
    arguments = parser.parse_args()
    scripts, failed = scripts_at(arguments.commit), 0
    pages = arguments.pages or list(scripts)
    if not pages or not scripts.keys() >= set(pages):
        parser.error(f"the pages with examples at that commit are: {', '.join(scripts) or 'none'}")
    for page in pages:
        found = faults(scripts[page])
        print(f"{page}: {'FAILED' if found else 'ok'}", *found, sep="\n", flush=True)
        failed += bool(found)
        jax.clear_caches()  # Each program takes memory mappings, of which a process has only so many.
    print(f"{len(pages) - failed} of {len(pages)} pages hold")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
