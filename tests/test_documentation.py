"""The code in the README and in docs/ runs and prints what they show, and their links lead somewhere."""

import builtins
import doctest
import re
import shlex
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

from mckendrick import __version__
from mckendrick.cli import main
from mckendrick.cli.arguments import parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# Threads stand in for the engines, which tests/sweeps starts in earnest.
ENGINES = {"concurrent.futures": "ProcessPoolExecutor", "mpi4py.futures": "MPIPoolExecutor", "distributed": "Client"}


def name_of(page):
    return page.name


def blocks(page, language):
    return list(re.finditer(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))


def importer(name, *arguments):
    if name in ENGINES:
        return SimpleNamespace(**{ENGINES[name]: lambda *address: ThreadPoolExecutor(1)})
    return builtins.__import__(name, *arguments)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "py(?:thon)?")], ids=name_of)
def test_the_code_on_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "tests" / "io" / "samples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__", "__builtins__": vars(builtins) | {"__import__": importer}}
    for block in blocks(page, "py(?:thon)?"):
        padding = "\n" * block.string.count("\n", 0, block.start(1))  # so that a traceback names the page's own line
        exec(compile(padding + block[1], page, "exec"), names)
        printed = capsys.readouterr().out
        if shown := re.match(r"\n\n```text\n(.*?)```", block.string[block.end() :], re.DOTALL):
            assert doctest.OutputChecker().check_output(shown[1], printed, doctest.ELLIPSIS), printed


def test_the_tables_of_points_can_be_swept(tmp_path):
    tables = [block[1] for page in PAGES for block in blocks(page, "toml")]
    assert tables
    for table in tables:
        (file := tmp_path / "study.toml").write_text(f'model = "varicella"\n[study]\noutputs = ["r0"]\n{table}')
        assert main(["sweep", str(file), "-q"]) == 0


def test_the_commands_in_shell_scripts_are_understood():
    scripts = "".join(block[1] for page in PAGES for block in blocks(page, "sh"))
    commands = re.findall(r"\bmckendrick (.*?)(?: >.*)?$", re.sub(r"\$\w+", "1", scripts), re.MULTILINE)
    assert commands
    for command in commands:
        assert parser().parse_args(shlex.split(command)).command.__name__ == command.split()[0]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()] == []


def test_the_citation_has_the_version_of_the_package():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
