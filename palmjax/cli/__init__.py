"""The ``palmjax`` command: arguments, progress, messages and figures.

Each command parses, reads, calls one public function of palmjax, and writes. So that ``--help`` is quick, its
module loads JAX, NumPy and matplotlib only inside functions. It checks its outputs before it starts work,
speaks only through the `Terminal` that `running` gives it, and reports bad input by raising `ValueError`.
"""

from palmjax.cli.entry import main

__all__ = ["main"]
