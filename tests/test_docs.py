"""The manual's examples run, and its links and lists hold.

A page's blocks run in order: one with a title is saved under that name, Python is executed, and each
line of a `console` block is a command. Blocks of `sh` install or measure, and are left out.
"""

import logging
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxfit
from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.algorithms.registry import ALGORITHMS
from jaxfit.cli import commands, main
from jaxfit.sources.problems import BUILT_IN

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
SLOW = """islands runs report sampling uncertainty quick-start from-other-tools
annealing cmaes es-and-lam gradient-methods host mixed-integer optimus-tutorials pybnf-methods
scatter-search files command-line sbml events stochastic derivatives problems""".split()


def text_of(page):
    return page.read_text(encoding="utf-8")


def run_command(line, capsys):
    command, _, destination = line.partition(" > ")
    prompt, program, *arguments = shlex.split(command)
    assert (prompt, program) == ("$", "jaxfit")
    capsys.readouterr()
    status, printed = main(arguments), capsys.readouterr()
    assert status == 0, f"{line}\n{printed.err}"
    if destination:
        Path(destination).write_text(printed.out, encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW)) for page in PAGES],
)
def test_examples_run(page, tmp_path, monkeypatch, capsys, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.WARNING, "jaxfit")  # and so restored, whatever an example sets
    names = {}
    for language, title, code in BLOCK.findall(text_of(page)):
        if '"mopac"' in code and not shutil.which("mopac"):
            pytest.skip("the rest of the page needs the program mopac: install the package of that name")
        if "import pypesto" in code:
            pytest.importorskip("pypesto")
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "console":
            for line in code.splitlines():
                run_command(line, capsys)
        else:
            assert language in ("sh", "text")


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", text_of(page))):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@each_page
def test_nothing_installs_the_unrelated_package_of_our_name(page):
    assert not re.search(r"pip install ['\"]?jaxfit", text_of(page))


def test_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text_of(PAGES[0])] == []


def test_every_option_is_described():
    described = set(re.findall(r"--[\w-]+", text_of(ROOT / "docs" / "command-line.md")))
    flags = {flag for command in commands.commands.values() for one in command.params for flag in one.opts}
    assert {flag for flag in flags if flag.startswith("--")} <= described


def test_every_public_name_is_listed():
    assert [name for name in jaxfit.__all__ if f"`{name}`" not in text_of(ROOT / "docs" / "api.md")] == []


def test_every_method_of_the_papers_is_mapped():
    named = set(re.findall(r"`([\w-]+)`", text_of(ROOT / "docs" / "papers.md")))
    assert {*ALGORITHMS, *PARALLEL} - named == {"auto", "lm", "adam", "lbfgs"}


def test_every_built_in_problem_is_described():
    assert [name for name in BUILT_IN if f"`{name}`" not in text_of(ROOT / "docs" / "problems.md")] == []
