"""What is public stays: the names, signatures and options in ``public_api.txt`` may grow, but not break.

After adding to them, run ``python -m tests.test_public_api`` to write the listing again.
"""

import ast
import dataclasses
import enum
import inspect
import typing
from pathlib import Path

import pytest
import typer

import palmjax as pj
from palmjax.cli.app import app
from palmjax.estimators import Lasso
from palmjax.iteration.scan import StepRecord
from palmjax.training.history import History
from palmjax.tuning.report import Report

LISTING = Path(__file__).with_name("public_api.txt")
RETURNED = {"pj.palm().history": StepRecord, "pj.train()[1]": History, "pj.reconstruct()[1]": Report}
INTERNAL = {
    "pj.Prior.needs_real",
    "pj.Prior.split",
    "pj.Solution.beta",
    "pj.Solution.multipliers",
    "pj.Unrolled.logs",
    "pj.ops.FiniteDifference.apply_apart",
}
OPERATIONS = {"__add__", "__call__", "__matmul__", "__mul__", "__neg__", "__sub__", "__truediv__"}


class Named(str):
    """A default that is a function or a type, by its bare name."""

    __repr__ = str.__str__


def signature(function, skip=0):
    parameters = [
        p.replace(
            annotation=p.empty,
            default=Named(p.default.__name__)
            if callable(p.default) and p.default is not p.empty
            else p.default,
        )
        for p in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(parameters[skip:]))


def describe_class(name, cls):
    if issubclass(cls, enum.Enum):
        yield from ((f"{name}.{member.name}", str(member.value)) for member in cls)
    elif issubclass(cls, Exception):
        yield name, next(base.__name__ for base in cls.__mro__ if base.__module__ == "builtins")
    else:
        is_result = issubclass(cls, tuple | pj.Solution)
        yield name, "" if is_result else signature(cls.__init__, skip=1)
        yield from ((f"{name}.{member}", text) for member, text in members(cls))


def members(cls):
    """Fields, operations and what has a docstring; of a particular operator or prior, only new methods."""
    base = next((base for base in (pj.ops.Operator, pj.Prior) if base in cls.__mro__[1:]), None)
    if issubclass(cls, tuple):
        yield from ((field, f"item {index}") for index, field in enumerate(cls._fields))
    elif base is None and dataclasses.is_dataclass(cls):
        yield from ((field.name, "") for field in dataclasses.fields(cls))
        yield "replace", signature(cls.replace, skip=1)
    for name, member in vars(cls).items():
        is_public = name in OPERATIONS or (not name.startswith("_") and member.__doc__)
        if is_public and not (base and hasattr(base, name)):
            if inspect.isfunction(member):
                yield name, signature(member, skip=1)
            elif isinstance(member, property) and base is None:
                yield name, ""


def describe_module(prefix, module):
    for name in module.__all__:
        path, value = f"{prefix}.{name}", getattr(module, name)
        if inspect.ismodule(value):
            yield from describe_module(path, value)
        elif inspect.isclass(value):
            yield from describe_class(path, value)
        else:
            yield path, signature(value) if callable(value) else ""


def choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    return [choice for part in typing.get_args(hint) for choice in choices(part)]


def describe_command(name, command):
    hints = typing.get_type_hints(command.callback)
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    yield name, " ".join("ARGUMENT" + "..." * (p.nargs < 0) for p in arguments if p.required)
    for option in (p for p in command.params if p not in arguments):
        default = "required" if option.required else f"default {option.default}"
        text = "switch" if option.is_flag else " ".join(["VALUE"] * option.nargs) + f", {default}"
        for flag in option.opts + option.secondary_opts:
            yield f"{name} {flag}", text
        yield from ((f"{name} {option.opts[0]} {choice}", "") for choice in choices(hints[option.name]))
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from describe_command(f"{name} {word}", subcommand)


def present():
    """Each public name or option, with what is promised of it."""
    entries = dict(describe_module("pj", pj)) | dict(describe_command("palmjax", typer.main.get_command(app)))
    entries["pj.estimators.Lasso"] = signature(Lasso.__init__, skip=1)
    for name, cls in RETURNED.items():
        entries.update(describe_class(name, cls))
    return {name: text for name, text in entries.items() if name not in INTERNAL}


def listed():
    lines = LISTING.read_text(encoding="utf-8").splitlines()
    return dict(line.partition(": ")[::2] for line in lines if not line.startswith("#"))


def parse(text):
    """The parameters that may go by position, the variadic ones, and each default or else None, by name."""
    arguments = ast.parse(f"def f{text}: ...").body[0].args
    positional = [a.arg for a in arguments.posonlyargs + arguments.args]
    names = positional + [a.arg for a in arguments.kwonlyargs]
    defaults = (
        [None] * (len(positional) - len(arguments.defaults)) + arguments.defaults + arguments.kw_defaults
    )
    abilities = {kind for kind in ("vararg", "kwarg") if getattr(arguments, kind)}
    abilities |= {f"{a.arg}=" for a in arguments.args + arguments.kwonlyargs}
    return positional, abilities, {n: d and ast.unparse(d) for n, d in zip(names, defaults, strict=True)}


def is_compatible(old, new):
    """Whether every call that fitted ``old`` means the same to ``new``."""
    if not (old.startswith("(") and new.startswith("(")):
        return old == new
    (order, abilities, defaults), (new_order, new_abilities, new_defaults) = parse(old), parse(new)
    return (
        new_order[: len(order)] == order
        and abilities <= new_abilities
        and all(default in (None, new_defaults[name]) for name, default in defaults.items())
        and all(default is not None for name, default in new_defaults.items() if name not in defaults)
    )


def breaks(old, new):
    gone = [f"{name} is gone" for name in old if name not in new]
    changed = [
        f"{name} was {old[name]!r}, and is {new[name]!r}"
        for name in old
        if name in new and not is_compatible(old[name], new[name])
    ]
    demanded = [
        f"{name} is new, and required"
        for name, text in new.items()
        if name not in old and text.endswith("required") and name.rpartition(" ")[0] in old
    ]
    return gone + changed + demanded


def test_nothing_listed_has_broken():
    assert listed()
    assert breaks(listed(), present()) == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("(a, b=1, *, c=2)", True),
        ("(a=0, b=1, c=2, d=3, *, e=4, **more)", True),
        ("(a, b=1)", False),
        ("(a, b, *, c=2)", False),
        ("(a, b=2, *, c=2)", False),
        ("(x, b=1, *, c=2)", False),
        ("(a, /, b=1, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, d=0, b=1, *, c=2)", False),
        ("(a, b=1, *, c=2, d)", False),
        ("", False),
    ],
)
def test_which_signatures_are_compatible(new, compatible):
    assert is_compatible("(a, b=1, *, c=2)", new) == compatible


def test_an_option_may_come_but_not_go():
    old = {"palmjax demo": "", "palmjax demo -q": "switch"}
    assert not breaks(old, old | {"palmjax demo -x": "switch", "palmjax new -o": "VALUE, required"})
    assert breaks(old, old | {"palmjax demo -x": "VALUE, required"})
    assert breaks(old, {"palmjax demo": ""})


if __name__ == "__main__":
    entries = present()
    for problem in breaks(listed(), entries):
        print(f"This breaks users' code: {problem}")
    lines = [f"{name}: {text}" if text else name for name, text in sorted(entries.items())]
    LISTING.write_text("\n".join(["# Written by python -m tests.test_public_api", *lines, ""]), "utf-8")
