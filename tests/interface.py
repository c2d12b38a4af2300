"""The public names and their signatures, as plain data. `python -m tests.interface` prints them."""

import inspect
import json

import lqinfer as lq
from lqinfer.cli.arguments import parser


def _parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    shown = [(p.name, p.kind.name, p.default) for p in found]
    return [
        [name, kind, None if default is inspect.Parameter.empty else _default(default)]
        for name, kind, default in shown
    ]


def _default(value):
    return "function" if callable(value) else repr(value)


def public_objects():
    """Each name at the top of the package, each class that a method returns, and their members."""
    system = lq.benchmark_system()
    est = lq.BootstrapPGEstimator(lq.ExactOracle(system.cost), random_state=0)
    est.fit(system.sample(20, random_state=0))
    returned = (est.conf_region(), est.summary(), lq.solve_riccati(system.dynamics, system.cost))
    found = {name: getattr(lq, name) for name in lq.__all__}
    found |= {type(value).__name__: type(value) for value in returned}
    for name, kind in list(found.items()):
        for base in getattr(kind, "__mro__", ()):
            own = vars(base) if base.__module__.startswith("lqinfer") else ()
            members = (key for key in own if not key.startswith("_") and "_request" not in key)
            found |= {f"{name}.{key}": getattr(kind, key) for key in members}
    return found


def interface():
    names = {k: _parameters(v) if callable(v) else [] for k, v in public_objects().items()}
    commands = parser()._subparsers._group_actions[0].choices
    flags = {name: sorted(command._option_string_actions) for name, command in commands.items()}
    return {"names": names, "flags": flags}


if __name__ == "__main__":
    sections = [
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(entries.items()))
        + "\n}"
        for title, entries in interface().items()
    ]
    print("{" + ",\n".join(sections) + "}")
