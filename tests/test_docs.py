"""The examples in the README and the manual run, and print what they show.

A page's `pycon` blocks are one doctest. In its `console` blocks, each `$ ` line is run by bash and
must print the lines under it, where ... stands for anything. All share one empty directory.
A `python` block is a whole program, which must print 5000. The guide is the exception: it is one
example, so its `console` blocks run its program on the database that its `pycon` blocks made.
"""

import doctest
import re
import shutil
import subprocess
import sys

import pytest

from support.stores import REPOSITORY, child_environment, python

PAGES = [REPOSITORY / "README.md", *sorted((REPOSITORY / "docs").glob("*.md"))]
GUIDE = REPOSITORY / "docs" / "guide.md"
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE

needs_bash = pytest.mark.skipif(
    sys.platform == "win32" or not shutil.which("bash"), reason="needs bash"
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with(language):
    pages = [page for page in PAGES if page != GUIDE and blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[page.name for page in pages])


def check_python_examples(page):
    text = "\n".join(blocks(page, "pycon"))
    examples = doctest.DocTestParser().get_doctest(text, {}, page.name, str(page), 0)
    failed, attempted = doctest.DocTestRunner(optionflags=FLAGS).run(examples)
    assert (failed, attempted > 0) == (0, True)


def check_shell_examples(page, directory):
    prelude = f'python() {{ "{sys.executable}" "$@"; }}; '
    prelude += 'minilsm() { python -m minilsm "$@"; }; exec 2>&1; '
    for step in re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.M)[1:]:
        command, _, shown = step.partition("\n")
        options = {"cwd": directory, "env": child_environment(), "encoding": "utf-8"}
        printed = subprocess.run(["bash", "-c", prelude + command], capture_output=True, **options)
        assert doctest.OutputChecker().check_output(shown, printed.stdout, FLAGS), printed


@pages_with("pycon")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_python_examples(page)


@needs_bash
@pages_with("console")
@pytest.mark.sweep
def test_shell_examples(page, tmp_path):
    check_shell_examples(page, tmp_path)


@needs_bash
def test_the_guide_can_be_followed_from_start_to_finish(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_python_examples(GUIDE)
    (program,) = blocks(GUIDE, "python")
    (tmp_path / "sell.py").write_text(program)
    check_shell_examples(GUIDE, tmp_path)


@pytest.mark.peers
@pages_with("python")
def test_whole_programs(page, tmp_path):
    pytest.importorskip("distributed"), pytest.importorskip("numpy")
    for program in blocks(page, "python"):
        (tmp_path / "program.py").write_text(program)
        assert python("program.py", cwd=tmp_path).stdout.split() == [b"5000"]


def test_no_two_pages_use_one_database_so_that_they_can_be_followed_in_one_directory():
    opened = r'(?:open|DB)\("(\w+)"|minilsm (?:put|import) ([a-z]+)'
    examples = ["".join(blocks(page, "(?:pycon|console|sh)")) for page in PAGES]
    names = [name for text in examples for name in set(map("".join, re.findall(opened, text)))]
    assert len(set(names)) == len(names) > 9


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", it.lower()).replace(" ", "-") for it in headings]
