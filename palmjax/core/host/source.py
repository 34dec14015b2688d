"""A list of calls as Python code, which runs scalar work several times as fast as a loop over the list."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Line(NamedTuple):
    """``writes = operation(reads)``, by their names."""

    operation: str
    reads: list[str]
    writes: list[str]
    unpacks: bool = False
    takes_list: bool = False
    """Whether it takes its operands as one list, which it empties."""
    has_effect: bool = False

    def statements(self, dead: list[str]) -> list[str]:
        """The call, and a ``del`` for the ``dead`` among its operands."""
        free, operands = [f"del {name}" for name in dead], ", ".join(self.reads)
        target = f"[{', '.join(self.writes)}]" if self.unpacks else "".join(self.writes) or "_"
        if self.takes_list:
            return [f"operands = [{operands}]", *free, f"{target} = {self.operation}(operands)"]
        return [f"{target} = {self.operation}({operands})", *free]


def is_array(name: str) -> bool:
    return name.startswith("array")


def as_function(
    lines: list[Line], fixed: list[str], others: list[str], results: list[str], constants: dict[str, Any]
) -> Callable[..., Any]:
    """``function(*fixed)(others)``. The outer call runs the lines that need nothing else.

    Lines whose results go unused are left out, and each array is deleted after its last use.
    """
    known, is_early = {*fixed, *constants}, []
    for line in lines:
        is_early.append(bool(fixed) and not line.has_effect and known.issuperset(line.reads))
        known.update(line.writes if is_early[-1] else ())

    early: list[str] = []
    late, live = [f"return [{', '.join(results)}]"], set(results)
    for line, is_fixed in zip(lines[::-1], is_early[::-1], strict=True):
        if line.has_effect or not live.isdisjoint(line.writes):
            statements = line.statements(sorted(filter(is_array, set(line.reads) - live - known)))
            statements += [f"del {name}" for name in line.writes if name not in live]
            (early if is_fixed else late).extend(statements[::-1])
            live.update(line.reads)
    late += [f"del {name}" for name in others if name not in live]

    body = [f"[{', '.join(others)}] = arguments", "arguments.clear()", *late[::-1]]
    outer = [*early[::-1], "def body(arguments):", *(f"  {each}" for each in body), "return body"]
    source = "\n  ".join([f"def function({', '.join(fixed)}):", *outer])
    exec(compile(source, "<palmjax program>", "exec"), constants)  # It holds only numbered names.
    return constants["function"]
