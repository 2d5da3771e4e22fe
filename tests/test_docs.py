"""Run the examples in the README and the docs.

A page's python blocks run in order in one namespace. In a console block, each `$ mesolve` line runs, and the
lines after it must appear in its output. A scheme block must parse, and is saved if its first line names a file.
"""

import re
import shlex
from decimal import Decimal
from pathlib import Path

import pytest

import mesolve

ROOT = Path(__file__).parent.parent
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(python|console|scheme)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def run_console(text, command):
    for example in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
        line, *expected = example.splitlines()
        program, *arguments = shlex.split(line, comments=True)
        assert program == "mesolve"
        status, output, errors = command(*arguments)
        assert status == 0 or expected, f"{line}\n{errors}"
        printed = " ".join((output + errors).split())
        for wanted in expected:
            assert wanted.strip() == "..." or " ".join(wanted.split()) in printed, f"{line}\n{output}{errors}"


def assert_prints_its_comments(text, output):
    """A number in the comment of a `print` is right to its last digit."""
    printed = [float(number) for number in re.findall(NUMBER, output)]
    for claim in re.findall(rf"^print\(.*\)  # ({NUMBER})$", text, re.MULTILINE):
        last_digit = 10.0 ** Decimal(claim).as_tuple().exponent
        assert any(abs(number - float(claim)) <= 0.51 * last_digit for number in printed), f"{claim} in {output}"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, command, capsys):
    namespace = {"__name__": "__main__"}
    for kind, text in blocks(page):
        if kind == "python":
            exec(compile(text, str(page), "exec"), namespace)
            assert_prints_its_comments(text, capsys.readouterr().out)
        elif kind == "console":
            run_console(text, command)
        else:
            assert mesolve.parse(text).species
            if name := re.match(r"# (\S+\.scheme)\n", text):
                Path(name[1]).write_text(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
