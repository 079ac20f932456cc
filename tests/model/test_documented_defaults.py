"""docs/models.md agrees with the definitions."""

import re
from pathlib import Path

import pytest

import mckendrick as mk

PAGE = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", mk.models.__all__)
def test_defaults_and_r0_are_as_documented(name):
    model, section = getattr(mk.models, name)(), PAGE.split(f"\n## `{name}`\n")[1].split("\n## ")[0]
    listed = dict(re.findall(r"^\| `(\w+)` \| (.*?) \|", section, re.MULTILINE))
    inherited = mk.models.sveir().parameters if name == "sveir_counts" else {}
    assert listed.keys() == model.parameters.keys() - inherited.keys()
    for key in listed.keys() - {"fertility"}:
        value = model.parameters[key]
        assert listed[key] == (f"`{value}`" if isinstance(value, str) else f"{value:g}")
    assert re.search(rf"^\| \[`{name}`\].* \| {mk.r0(model):.2f} \|", PAGE, re.MULTILINE)
