"""MkDocs hooks: the pages that are made at build time, the navigation, and formulas as MathML."""

import html
import inspect
import json
import re
from collections import defaultdict
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

import mckendrick as mk

ROOT = Path(__file__).parents[2]
FROM_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
# The reference has a page for each part of the package. One that is missing here comes last, under its own name.
PARTS = {
    "model": "Defining a model",
    "results": "Solving and reporting",
    "analysis": "Stability and analysis",
    "periodic": "Periodic models",
    "sweeps": "Sweeps",
    "inference": "Fitting",
    "io": "Reading files",
    "models": "Built-in models",
    "plot": "Plots",
    "errors": "Errors",
}
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
DASH_BEFORE_NOTHING = re.compile(r'–\s*<div class="doc-md-description">\s*</div>')  # as after `model : Model`

# griffe reads the source, and would take this decorator's properties for methods.
griffe.stdlib_decorators["mckendrick.caching.cached_property"] = {"cached", "property"}


def public_objects(module=mk, prefix=""):
    """Each function and class in `__all__`, under the name by which users reach it."""
    for name in sorted(module.__all__):
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_objects(item, f"{prefix}{name}.")
        elif callable(item):
            yield prefix + name, item


def is_result(item):
    return inspect.isclass(item) and not re.search(r"^Parameters$", inspect.getdoc(item), re.MULTILINE)


def reference():
    """For the address of each page of the reference, its title and its objects by name."""
    parts = defaultdict(dict, {part: {} for part in PARTS})
    for name, item in sorted(public_objects(), key=lambda entry: is_result(entry[1])):
        parts[item.__module__.split(".")[1]][name] = item
    return {f"api/{part}.md": (PARTS.get(part, part.capitalize()), items) for part, items in parts.items() if items}


def definition(item):
    return f"{item.__module__}.{item.__qualname__}"


def reference_page(title, items):
    entries = [f"# {title}"]
    for name, item in items.items():
        # The constructor of a class that only the package builds, such as Solution, is not shown.
        options = {"heading": name, "toc_label": name, "merge_init_into_class": not is_result(item)}
        entries.append(f"::: {definition(item)}\n    options: {json.dumps(options)}")
    return "\n\n".join(entries)


def reference_index():
    rows = (
        f"| [{title}]({address}) | " + ", ".join(f"[`{name}`][{definition(x)}]" for name, x in items.items()) + " |"
        for address, (title, items) in reference().items()
    )
    return "\n\n## All names\n\n| Part | Names |\n|---|---|\n" + "\n".join(rows)


def examples_page():
    scripts = sorted((ROOT / "examples").glob("*.py"))
    return "# Example scripts\n" + "".join(f"\n## {x.name}\n\n```python\n{x.read_text()}```\n" for x in scripts)


def on_config(config):
    sections = {title: pages for entry in config.nav for title, pages in entry.items() if isinstance(pages, list)}
    sections["Reference"] += [*reference(), "examples.md"]
    listed = {page for pages in sections.values() for page in pages}
    for page in sorted(path.name for path in Path(config.docs_dir).glob("*.md") if path.name not in listed):
        sections["Methods" if page.startswith("method_") else "Guide"].append(page)


def on_files(files, config):
    made = {address: (ROOT / name).read_text().replace("](docs/", "](") for name, address in FROM_ROOT.items()}
    made |= {address: reference_page(*page) for address, page in reference().items()}
    made |= {"examples.md": examples_page(), "LICENSE.txt": (ROOT / "LICENSE").read_text()}
    for address, content in made.items():
        files.append(File.generated(config, address, content=content))


def on_page_markdown(markdown, page, files, **_):
    def titled(link):
        target = files.get_file_from_path(link[1])
        return f"[{target.content_string.splitlines()[0].removeprefix('# ')}]" if target else link[0]

    markdown = re.sub(r"\[(\w+\.md)\](?=\()", titled, markdown)  # a reader of the site sees no file names
    markdown = re.sub(r"^```math\n(.*?)^```", r"$$\n\1$$", markdown, flags=re.DOTALL | re.MULTILINE)
    # Links that leave docs/ in the repository lead to the pages made from those files.
    markdown = re.sub(r"\]\((?:\.\./)?examples/(\w+)\.py\)", r"](examples.md#\1py)", markdown)
    for name, address in (FROM_ROOT | {"examples": "examples.md", "LICENSE": "LICENSE.txt"}).items():
        markdown = re.sub(rf"\]\((?:\.\./)?{re.escape(name)}/?(?=[)#])", f"]({address}", markdown)
    return markdown + reference_index() if page.file.src_uri == "api.md" else markdown


def on_page_content(content, page, **_):
    """Browsers typeset MathML themselves, so formulas need no script."""

    def typeset(match):
        tag, latex = match[1], html.unescape(match[2])
        # The converter knows GitHub's `aligned` only under this name.
        mathml = convert(latex.replace("{aligned}", "{align*}"), display="block" if tag == "div" else "inline")
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):
            raise PluginError(f"{page.file.src_uri}: a formula has the unknown command {unknown[0]}")
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(typeset, DASH_BEFORE_NOTHING.sub("", content))
