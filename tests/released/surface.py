"""The public names, signatures and flags of the gerbil that is installed.

At each release, run this file, and put what it prints in surface.json.
"""

import argparse
import dataclasses
import inspect
import json

import gerbil
import gerbil.plot
import gerbil.sklearn
from gerbil.cli.arguments import make_parser

# Users get these from gerbil, and never construct them.
RETURNED = {
    "Bootstrap",
    "DaskImputations",
    "Description",
    "Imputations",
    "MIResults",
    "Missingness",
    "SurvivalCurves",
    "TippingPoint",
    "Validation",
}
PROTOCOLS = {"__getitem__", "__iter__", "__len__", "_repr_html_"}


def parameters(function):
    """Each as "name kind", and "=default" if it has one."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("gerbil")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for name in sorted(n for n in names if n in PROTOCOLS or not n.startswith("_")):
        member = getattr(kind, name, None)
        # scikit-learn adds methods to its subclasses, which are not ours to keep.
        if not inspect.isroutine(member):
            yield name, []
        elif member.__module__.startswith("gerbil"):
            yield name, parameters(member)


def names():
    public = {name: getattr(gerbil, name) for name in gerbil.__all__}
    for module in (gerbil.plot, gerbil.sklearn):
        public |= {f"{module.__name__[7:]}.{n}": getattr(module, n) for n in module.__all__}
    found = {}
    for name, value in public.items():
        unsigned = name in RETURNED or (inspect.isclass(value) and issubclass(value, Exception))
        found[name] = [] if unsigned else parameters(value)
        if inspect.isclass(value):
            found |= {f"{name}.{member}": own for member, own in members(value)}
    return found


def flags(parser=None):
    parser, found = parser or make_parser(), {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                found |= flags(command)
            continue
        for flag in action.option_strings or [action.dest]:
            facts = f"nargs={action.nargs} default={action.default!r} required={action.required}"
            found[f"{parser.prog} {flag}"] = [facts, *(action.choices or ())]
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(own)}" for k, own in (names() | flags()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
