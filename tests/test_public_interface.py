"""Programs written against a release must keep working, so public_interface.txt may only grow.

After adding to the interface, rewrite that file with ``python tests/test_public_interface.py``.
"""

import inspect
from functools import cached_property
from pathlib import Path

import mckendrick as mk

PINNED = Path(__file__).with_name("public_interface.txt")
LIBRARY_MIXINS = ("collections.abc", "builtins")


def public_objects():
    for prefix, module in (("", mk), ("models.", mk.models), ("plot.", mk.plot)):
        for name in dir(module):
            if not name.startswith("_") and not inspect.ismodule(item := getattr(module, name)):
                yield prefix + name, item


def signature(function):
    """Without annotations, which may change."""
    parameters = [x.replace(annotation=x.empty) for x in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def members(cls):
    for base in cls.__mro__:
        if base.__module__ not in LIBRARY_MIXINS:
            for name in (*vars(base), *getattr(base, "__dataclass_fields__", ())):
                if not name.startswith("_"):
                    yield name, inspect.getattr_static(cls, name, None)


def interface():
    lines = set()
    for name, item in public_objects():
        if not inspect.isclass(item):
            lines.add(name + signature(item))
            continue
        results = mk.Equilibrium | mk.Solution | mk.SweepResult | mk.Branch | mk.CycleBranch
        built_by_users = not issubclass(item, BaseException | results)
        lines.add(name + (signature(item.__init__).replace("self, ", "") if built_by_users else ""))
        for member, value in members(item):
            called = inspect.isfunction(value) or isinstance(value, classmethod | staticmethod)
            lines.add(f"{name}.{member}{signature(getattr(item, member)) if called else ''}")
    return sorted(lines)


def test_the_public_names_and_signatures_are_the_pinned_ones():
    assert interface() == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring_with_an_example():
    assert [name for name, item in public_objects() if ">>>" not in (item.__doc__ or "")] == []


def test_every_public_property_has_a_docstring_and_every_method_an_example():
    kinds = (property, cached_property, classmethod, type(signature))
    classes = [(name, item) for name, item in public_objects() if inspect.isclass(item)]
    found = [(f"{name}.{member}", x) for name, cls in classes for member, x in members(cls) if isinstance(x, kinds)]
    assert [name for name, value in found if not value.__doc__] == []
    assert [name for name, x in found if isinstance(x, kinds[2:]) and ">>>" not in x.__doc__] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
