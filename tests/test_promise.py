"""Released names and arguments keep working. public_api.txt lists them, and may only grow."""

import ast
import dataclasses
import inspect
import re
import runpy
from pathlib import Path

import pytest
import typer.main

import claimzoo as cz
from claimzoo.cli import app
from claimzoo.responses import Response

HERE = Path(__file__).parent
INTERNAL = runpy.run_path(HERE.parent / "docs" / "conf.py")["INTERNAL"]


def signature(function):
    plain = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(plain)).replace("<factory>", "{}")


def members(kind):
    """Yield what a class offers, but for what `Model` and `Fit` list for it."""
    shared = next((base for base in (cz.Model, cz.Fit) if base in kind.__mro__[1:]), None)
    names = {name for base in kind.__mro__ if "claimzoo" in base.__module__ for name in vars(base)}
    names |= set(getattr(kind, "__dataclass_fields__", ()))
    documented = inspect.getdoc(kind).partition("Attributes\n----------\n")[2].split("\n\n")[0]
    for line in re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", documented, re.MULTILINE):
        names |= set(line.split(", "))
    for name in sorted(names):
        member = getattr(kind, name, None)
        if name[0] != "_" and name not in INTERNAL and member is not getattr(shared, name, kind):
            yield name, signature(member) if inspect.isfunction(member) else ""


def surface():
    """Return each public name's signature, which is empty for an attribute or a flag."""
    found = {f"datasets.{n}": signature(getattr(cz.datasets, n)) for n in cz.datasets.__all__}
    for name in cz.__all__:
        thing = getattr(cz, name)
        is_class = inspect.isclass(thing)
        is_described = is_class and issubclass(thing, cz.Model | Response) and thing is not cz.Model
        found[name] = signature(thing) if is_described or inspect.isfunction(thing) else ""
        if (is_class and not issubclass(thing, Response | cz.Model)) or thing is cz.Model:
            found |= {f"{name}.{member}": stated for member, stated in members(thing)}
        for method, options in getattr(thing, "methods", {}).items():
            keywords = [f"{each.name}={each.default!r}" for each in dataclasses.fields(options)]
            found[f"{name}.fit {method}"] = f"({', '.join(['*'] * bool(keywords) + keywords)})"
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        found |= dict.fromkeys((f"claimzoo {name} {flag}" for flag in flags), "")
    return found


def arguments(stated):
    """Return the positional arguments' names, and every argument's default."""
    parsed = ast.parse(f"def f{stated or '()'}: ...").body[0].args
    positional = [each.arg for each in (*parsed.posonlyargs, *parsed.args)]
    defaults = [None] * (len(positional) - len(parsed.defaults)) + parsed.defaults
    names = positional + [each.arg for each in parsed.kwonlyargs]
    pairs = zip(names, defaults + parsed.kw_defaults, strict=True)
    return positional, {name: default and ast.unparse(default) for name, default in pairs}


def still_serves(now, released):
    (order, defaults), (old_order, old_defaults) = arguments(now), arguments(released)
    return (
        order[: len(old_order)] == old_order
        and all(
            name in defaults and old in (None, defaults[name]) for name, old in old_defaults.items()
        )
        and all(defaults[name] for name in defaults.keys() - old_defaults.keys())
    )


@pytest.mark.parametrize(
    ("now", "serves"),
    [
        ("(a, b=1, d=0, *, c=2, e=0)", True),
        ("(a=0, b=1, c=2)", True),
        ("(a, *, b=1, c=2)", False),
        ("(a, b=1)", False),
        ("(a, b=3, *, c=2)", False),
        ("(a, b=1, *, c=2, d)", False),
    ],
)
def test_what_counts_as_a_break(now, serves):
    assert still_serves(now, "(a, b=1, *, c=2)") == serves


def test_every_released_name_still_serves_and_every_new_one_is_listed():
    now = surface()
    lines = (line.partition("(") for line in (HERE / "public_api.txt").read_text().splitlines())
    released = {name: bracket + rest for name, bracket, rest in lines}
    broken = [n for n in released if n not in now or not still_serves(now[n], released[n])]
    assert not broken
    unlisted = [name + stated for name, stated in now.items() if released.get(name) != stated]
    assert not unlisted, "Add these lines to public_api.txt:\n" + "\n".join(unlisted)
