"""The manual's examples run and print what the manual shows, and its links and lists hold.

The code blocks of a page run in order, in an empty folder:

- A block with a title is saved as a file of that name.
- A `python` block is executed. All blocks of a page share their variables.
- Each line of a `console` block is a command.
- A `text` block with the title "output" shows what the block before it prints. In it, `...` stands for any
  text, and a number may be off by 2% or by one in its last decimal.
- Other blocks are not run. Those of `sh` install or measure, those of `py` are fragments, and those of
  `pycon` are the docstrings' examples, which test_reference.py runs.

The contributors' pages extend jaxfit, so their examples work on a copy of the package. There, a `diff` block
adds its lines to the file in its title.

With the environment variable JAXFIT_WRITE_OUTPUTS=1, outputs that are missing or wrong are written into the
pages. Read the difference afterwards, and put `...` in place of whatever varies between machines.
"""

import ast
import builtins
import functools
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from test_layers import LAYERS

from jaxfit.algorithms.parallel_methods import PARALLEL
from jaxfit.algorithms.registry import ALGORITHMS
from jaxfit.cli import commands, main
from jaxfit.sources.problems import BUILT_IN

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
CONTRIBUTING = DOCS / "contributing"
CONTRIBUTORS_PAGES = sorted(CONTRIBUTING.glob("*.md"))
# The examples of the other pages are left to the slow tests.
EVERYDAY_PAGES = [ROOT / "README.md", DOCS / "guide" / "quick-start.md"]

BLOCK = re.compile(
    r'^```(?P<language>\w*)(?: title="(?P<title>[^"]+)")?\n(?P<code>.*?)^```$'
    r'(?P<output_block>\n\n```text title="output"\n(?P<output>.*?)^```$)?',
    re.MULTILINE | re.DOTALL,
)
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
# Times and counts of evaluations and searches differ between machines.
VARYING_LINE = re.compile(r"^((?:seconds|evaluations|searches) +)\d.*(?:\n +\d+: .*)*", re.MULTILINE)


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def is_close(shown, printed):
    """Whether a printed number is within 2% of the one that is shown, or one in its last decimal."""
    digits, _, exponent = shown.partition("e")
    decimals = len(digits.partition(".")[2])
    last_decimal = 10.0 ** (int(exponent or 0) - decimals) if decimals else 0
    return float(printed) == pytest.approx(float(shown), rel=0.02, abs=1.01 * last_decimal)


def agrees(shown, printed):
    """Whether the printed text is the one that is shown, apart from white space, `...` and rounding."""
    pattern, numbers = [], []
    for wildcard, number, character in re.findall(rf"(\.\.\.)|({NUMBER})|(\S)", shown):
        if wildcard:
            pattern.append(".*?")
        elif number:
            pattern.append(f"({NUMBER})")
            numbers.append(number)
        else:
            pattern.append(re.escape(character))
    match = re.fullmatch(r"\s*".join(pattern), printed.strip(), re.DOTALL)
    return match is not None and all(map(is_close, numbers, match.groups()))


def run_command(line, capsys):
    """Run one line of a console block, and return what it prints to the terminal."""
    command, _, destination = line.partition(" > ")
    prompt, program, *arguments = shlex.split(command)
    assert (prompt, program) == ("$", "jaxfit")
    status, printed = main(arguments), capsys.readouterr()
    assert status == 0, f"{line}\n{printed.err}"
    if destination:
        Path(destination).write_text(printed.out, encoding="utf-8")
        return ""
    return printed.out


def run_block(block, variables, capsys):
    """Run one code block, and return what it prints."""
    language, title, code = block.group("language", "title", "code")
    if title:
        assert title != "output", "an output must follow its example directly"
        Path(title).write_text(code, encoding="utf-8")
        return ""
    if language == "python":
        exec(compile(code, "<example>", "exec"), variables)
        return capsys.readouterr().out
    if language == "console":
        return "".join(run_command(line, capsys) for line in code.splitlines())
    assert language in ("sh", "text", "pycon")
    return ""


def with_output(block, printed):
    """The text of a code block, followed by a block that shows what it has printed."""
    code_block = block[0].removesuffix(block["output_block"] or "")
    if not printed.strip():
        return code_block
    printed = VARYING_LINE.sub(r"\1...", printed).replace(str(Path.cwd()), "...")
    lines = [line.rstrip() for line in printed.strip("\n").splitlines()]
    return "\n".join([code_block, "", '```text title="output"', *lines, "```"])


def example_pages():
    for page in PAGES:
        languages = {block["language"] for block in BLOCK.finditer(text_of(page))}
        if languages & {"python", "console"} and page not in CONTRIBUTORS_PAGES:
            marks = [] if page in EVERYDAY_PAGES else [pytest.mark.slow]
            yield pytest.param(page, id=name_of(page), marks=marks)


@pytest.mark.parametrize("page", list(example_pages()))
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys, caplog):
    text = text_of(page)
    if '"mopac"' in text and not shutil.which("mopac"):
        pytest.skip("this page needs the program mopac: install the package of that name")
    if "import pypesto" in text:
        pytest.importorskip("pypesto")
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.WARNING, "jaxfit")  # and so restored, whatever an example sets
    variables = {}

    def checked(block):
        shown, printed = block["output"] or "", run_block(block, variables, capsys)
        if agrees(shown, printed):
            return block[0]
        if not os.environ.get("JAXFIT_WRITE_OUTPUTS"):
            pytest.fail(f"{block['code']}\nprints\n\n{printed}\nbut the page shows\n\n{shown}")
        return with_output(block, printed)

    updated_text = BLOCK.sub(checked, text)
    if updated_text != text:
        page.write_text(updated_text, encoding="utf-8")


def apply_diff(diff, file):
    """Add each line that begins with a plus after the line of context that comes before it."""
    text = text_of(file)
    for hunk in diff.split("@@\n"):
        lines = hunk.splitlines(keepends=True)
        context = "".join(line[1:] for line in lines if not line.startswith("+"))
        assert text.count(context) == 1, f"{file.name} does not have this once:\n{context}"
        text = text.replace(context, "".join(line[1:] for line in lines))
    file.write_text(text, encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(CONTRIBUTING.glob("adding-*.md")), ids=name_of)
def test_one_new_file_and_its_registration_extend_jaxfit(page, tmp_path):
    shutil.copytree(ROOT / "jaxfit", tmp_path / "jaxfit")
    blocks = [block for block in BLOCK.finditer(text_of(page)) if block["language"] in ("python", "diff")]
    new_file, registration, example = blocks
    (tmp_path / new_file["title"]).write_text(new_file["code"], encoding="utf-8")
    apply_diff(registration["code"], tmp_path / registration["title"])
    command = [sys.executable, "-c", example["code"]]  # it imports the copy, from its working directory
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert process.returncode == 0, process.stderr
    assert agrees(example["output"], process.stdout), process.stdout


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("k1  0.50 in ... s", "k1 0.51 in 3.2 s\n", True),
        ("chi2 = 1.2e-05", "chi2 = 1.3e-05", True),
        ("k1 0.50", "k1 0.53", False),
        ("k1 0.50", "k2 0.50", False),
        ("k1 0.50", "k1 -0.50", False),
        ("3 runs", "4 runs", False),
        ("determined", "not determined", False),
        ("", "anything", False),
    ],
)
def test_outputs_are_compared_up_to_rounding(shown, printed, expected):
    assert agrees(shown, printed) == expected


def links_of(page):
    """Each link to a file of the project, as the file and the anchor within it."""
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", text_of(page)))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        yield (page.parent / path).resolve() if path else page, anchor


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", text_of(page)), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=name_of)
def test_links_lead_somewhere(page):
    broken = [
        f"{target}#{anchor}"
        for target, anchor in links_of(page)
        if not target.exists() or (anchor and anchor not in anchors_of(target))
    ]
    assert broken == []


def test_nothing_installs_the_unrelated_package_of_our_name():
    assert [name_of(page) for page in PAGES if re.search(r"pip install ['\"]?jaxfit", text_of(page))] == []


def test_every_page_is_in_an_index():
    indexes = [page for page in PAGES if page.name == "README.md"]
    listed = {target for index in indexes for target, _ in links_of(index)}
    assert [name_of(page) for page in PAGES[1:] if page.resolve() not in listed] == []


def test_every_option_is_described():
    described = set(re.findall(r"--[\w-]+", text_of(DOCS / "reference" / "command-line.md")))
    options = [option for command in commands.commands.values() for option in command.params]
    assert {flag for option in options for flag in option.opts if flag.startswith("--")} <= described


def test_every_method_of_the_papers_is_mapped():
    named = set(re.findall(r"`([\w-]+)`", text_of(DOCS / "methods" / "papers.md")))
    assert {*ALGORITHMS, *PARALLEL} - named == {"auto", "lm", "adam", "lbfgs"}


def test_every_built_in_problem_is_described():
    described = text_of(DOCS / "reference" / "built-in-problems.md")
    assert [name for name in BUILT_IN if f"`{name}`" not in described] == []


def code_spans_of(page):
    return re.findall(r"`([^`\n]+)`", BLOCK.sub("", text_of(page)))


@functools.cache
def definitions():
    """The names of the package's classes, functions and constants, and of each member as `Class.member`."""

    def names_in(body):
        for node in body:
            if isinstance(node, ast.ClassDef):
                yield from (f"{node.name}.{member}" for member in names_in(node.body))
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                yield node.name
            elif isinstance(node, ast.AnnAssign):
                yield ast.unparse(node.target)
            elif isinstance(node, ast.Assign):
                yield from map(ast.unparse, node.targets)

    files = [*ROOT.glob("jaxfit/**/*.py"), *ROOT.glob("models/**/*.py"), *ROOT.glob("tests/**/*.py")]
    return {name for file in files for name in names_in(ast.parse(text_of(file)).body)}


@pytest.mark.parametrize("page", CONTRIBUTORS_PAGES, ids=name_of)
def test_the_paths_on_contributors_pages_exist(page):
    path = r"(?<![\w/.])(?:jaxfit|models|tests|benchmarks|scripts|docs|\.ci)/[\w./-]*"
    paths = {name for span in code_spans_of(page) for name in re.findall(path, span)}
    new_files = {block["title"] for block in BLOCK.finditer(text_of(page)) if block["language"] == "python"}
    assert sorted(name for name in paths - new_files if not (ROOT / name).exists()) == []
    # A file of the package may also be named by the end of its path.
    ends = {span for span in code_spans_of(page) if re.fullmatch(r"[\w/]+\.py", span)} - paths
    assert sorted(end for end in ends if not any(ROOT.glob(f"jaxfit/**/{end}"))) == []


@pytest.mark.parametrize("page", CONTRIBUTORS_PAGES, ids=name_of)
def test_the_names_on_contributors_pages_exist(page):
    """This covers classes with their members, constants, and other names that have an underscore."""
    name = r"([A-Z][a-z]\w*(?:\.\w+)?|[A-Z]{4,}|[a-z]+_\w+)(?:\(.*\))?"
    names = {match[1] for span in code_spans_of(page) if (match := re.fullmatch(name, span))}
    members = {name.rpartition(".")[2] for name in definitions()}
    in_examples = re.findall(r"\w+", " ".join(block["code"] for block in BLOCK.finditer(text_of(page))))
    unknown = names - definitions() - members - set(dir(builtins))
    assert sorted(name for name in unknown if name not in in_examples) == []


def test_the_architecture_lists_the_layers_in_their_order():
    rows = re.findall(
        r"^\| `(?:jaxfit/)?(\w+)/?` \|", text_of(CONTRIBUTING / "architecture.md"), re.MULTILINE
    )
    assert rows == LAYERS
