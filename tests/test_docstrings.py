"""Every public name says what it takes, returns and raises. The API reference is made from these docstrings."""

import builtins
import inspect
import re
from functools import cached_property

import pytest
from test_public_interface import members, public_objects

import mckendrick as mk

OBJECTS = dict(public_objects())
CLASSES = {name: x for name, x in OBJECTS.items() if inspect.isclass(x) and not issubclass(x, BaseException)}
FUNCTIONS = {name: x for name, x in OBJECTS.items() if not inspect.isclass(x)}
METHODS = {
    f"{name}.{member}": getattr(cls, member)
    for name, cls in CLASSES.items()
    for member, value in members(cls)
    if inspect.isroutine(value) and not isinstance(value, cached_property)
}
DEFINITIONS = {name: cls for name, cls in CLASSES.items() if not re.search(r"\bAttributes\n", cls.__doc__)}
DEFINITIONS |= {name: cls for name, cls in CLASSES.items() if issubclass(cls, mk.errors.CheckedKeywords)}
CALLABLES = FUNCTIONS | METHODS | DEFINITIONS


def entries(item, title):
    """The heading and the description of each entry in one section of a NumPy-style docstring."""
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(item), flags=re.MULTILINE)
    assert parts[1::2].count(title) <= 1, f"{item.__name__} has {title} twice"
    section = dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")
    return re.findall(r"^(\S.*)((?:\n {4}.*)*)", section, flags=re.MULTILINE)


def names_in(item, title):
    return {name.strip(" *") for heading, _ in entries(item, title) for name in heading.split(" :")[0].split(",")}


def parameters_of(item):
    found = inspect.signature(item.__init__ if inspect.isclass(item) else item).parameters
    return {name: x for name, x in found.items() if name != "self"}


def errors_of(item):
    return tuple(getattr(mk, name, None) or getattr(builtins, name) for name in names_in(item, "Raises"))


def test_the_parameters_are_those_of_the_signature():
    def differences(name, item):
        if name.startswith("models."):  # their keywords are the parameters of the model
            model, documented = item(), names_in(item, "Parameters")
            shared = names_in(mk.models.sveir, "Parameters") if "parameters" in documented else set()
            return (documented - {"parameters"} | shared) ^ set(model.parameters)
        return names_in(item, "Parameters") ^ set(parameters_of(item))

    assert {name: wrong for name, item in CALLABLES.items() if (wrong := differences(name, item))} == {}


def test_each_entry_has_a_description_unless_its_type_is_a_class_of_the_package():
    def bare(item):
        found = (x for title in ("Parameters", "Attributes", "Returns", "Raises") for x in entries(item, title))
        return [x for x, text in found if not text and not set(x.split(" : ")[-1].split(" or ")) <= set(CLASSES)]

    assert {name: bare(item) for name, item in (CALLABLES | CLASSES).items() if bare(item)} == {}


def test_a_result_is_described():
    returning = {name: x for name, x in (FUNCTIONS | METHODS).items() if x.__annotations__["return"] != "None"}
    assert [name for name, item in returning.items() if not entries(item, "Returns")] == []


def test_an_array_that_is_returned_or_held_has_a_shape():
    def shapeless(item):
        found = (*entries(item, "Returns"), *entries(item, "Attributes"))
        return any("ndarray" in heading and "shape" not in heading + text for heading, text in found)

    assert [name for name, item in (CALLABLES | CLASSES).items() if shapeless(item)] == []


def test_what_takes_arguments_names_its_errors():
    taking = {name: x for name, x in CALLABLES.items() if parameters_of(x) and not name.endswith(".get")}
    assert [name for name, item in taking.items() if not errors_of(item)] == []


@pytest.mark.parametrize("name", FUNCTIONS | DEFINITIONS)
def test_nonsense_raises_an_error_that_is_named(name):
    item = CALLABLES[name]
    parameters = parameters_of(item).values()
    required = [object() for x in parameters if x.default is x.empty and x.kind <= x.POSITIONAL_OR_KEYWORD]
    with pytest.raises(errors_of(item)):
        item(*required) if required and name in FUNCTIONS else item(nonsense=object())
