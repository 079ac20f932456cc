"""A Sphinx extension for the site's navigation, and for the API reference, which it writes to docs/api/."""

import inspect
import re
import shutil
from collections import defaultdict
from pathlib import Path

import mckendrick as mk

DOCS = Path(__file__).resolve().parents[1]
# A page that is not listed goes to the end of Guide, or of Methods if its name starts with method_.
SECTIONS = {
    "Start": "install tutorial migrating",
    "Guide": "language strata switches models data results stability seasons fitting plots sweeps cluster cli",
    "Reference": "api accuracy performance limits",
    "Methods": "method_steady method_spectrum method_ode method_cells method_trajectories method_switches",
    "Development": "../CONTRIBUTING architecture",
}
# The reference has a page for each part of the package. One that is not listed comes last, under its own name.
PARTS = {
    "model": "Defining a model",
    "results": "Solving and reporting",
    "analysis": "Stability and analysis",
    "periodic": "Cycles and strains",
    "sweeps": "Sweeps",
    "inference": "Fitting",
    "io": "Reading files",
    "models": "Built-in models",
    "plot": "Plots",
    "errors": "Errors",
}
MOVED = {"r0": "results", "growth_rate": "results"}  # to where a reader looks for them


def public_objects(module=mk, prefix=""):
    """Each function and class in `__all__`, under the name by which users reach it."""
    for name in sorted(module.__all__):
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_objects(item, f"{prefix}{name}.")
        elif callable(item):
            yield prefix + name, item


def is_result(item):
    """Whether this is a class that only the package builds, such as `Solution`."""
    return inspect.isclass(item) and not re.search(r"^Parameters$", inspect.getdoc(item), re.MULTILINE)


def reference():
    """For each part of the package its title, and its objects by name with the results last."""
    parts = defaultdict(dict, {part: {} for part in PARTS})
    for name, item in sorted(public_objects(), key=lambda entry: is_result(entry[1])):
        parts[MOVED.get(name, item.__module__.split(".")[1])][name] = item
    return {part: (PARTS.get(part, part.capitalize()), items) for part, items in parts.items() if items}


def entry(name, item):
    if not inspect.isclass(item):
        return f".. autofunction:: mckendrick::{name}"
    foreign = ", ".join(base.__name__ for base in item.__mro__ if not base.__module__.startswith("mckendrick"))
    signature = "()" if is_result(item) else ""
    return f".. autoclass:: mckendrick::{name}{signature}\n   :members:\n   :inherited-members: {foreign}"


def write_reference(app):
    shutil.rmtree(DOCS / "api", ignore_errors=True)
    (DOCS / "api").mkdir()
    for part, (title, items) in reference().items():
        entries = "\n\n".join(entry(name, item) for name, item in items.items())
        page = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: mckendrick\n\n{entries}\n"
        (DOCS / "api" / f"{part}.rst").write_text(page, encoding="utf-8")


def toctree(pages, caption=None):
    return "\n\n```{toctree}\n:hidden:\n" + (f":caption: {caption}\n" if caption else "") + "\n".join(pages) + "\n```"


def navigation():
    sections = {title: pages.split() for title, pages in SECTIONS.items()}
    for page in sorted({path.stem for path in DOCS.glob("*.md")}.difference(*sections.values())):
        sections["Methods" if page.startswith("method_") else "Guide"].append(page)
    return "".join(toctree([f"docs/{page}" for page in pages], title) for title, pages in sections.items())


def reference_index():
    rows = (
        f"| [{title}](api/{part}.rst) | " + ", ".join(f"{{py:obj}}`{x} <mckendrick.{x}>`" for x in items) + " |"
        for part, (title, items) in reference().items()
    )
    pages = toctree(f"api/{part}" for part in reference())
    return "\n\n## All names\n\n| Part | Names |\n|---|---|\n" + "\n".join(rows) + pages


def complete(app, page, source):
    source[0] = re.sub(r"\[\w+\.md\](?=\([\w/]+\.md\))", "[]", source[0])  # a link without text shows the page's title
    if page == app.config.root_doc:
        source[0] += navigation()
    elif page == "docs/api":
        source[0] += reference_index()


def add_index(app, error):
    if not error:
        shutil.copy(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
