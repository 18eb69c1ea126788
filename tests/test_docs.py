"""Run the code in the manual, and compare what it prints with what the manual shows.

A page's Python blocks share one namespace. What one prints is shown in an `output` block straight after it. In a
`console` block, what a command prints is shown under it. In both, `...` stands for any text.
"""

import doctest
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import spectral_epi as epi
from spectral_epi.cli import COMMANDS, main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = {page: page.read_text("utf-8") for page in PAGES}
RUNNABLE = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.M | re.S)
COMMAND = re.compile(r"^\$ spectral-epi (.*)\n((?:(?!\$ ).*\n)*)", re.M)
SLOW = {
    "continuation",
    "control",
    "durations",
    "numerical-analysis",
    "orbits",
    "outputs",
    "populations",
    "programmes",
    "scenarios",
    "seasons",
    "serology",
    "simulation",
    "studies",
    "sweeps",
    "tutorial",
}


def require_shown(shown, printed):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    agrees = not shown.strip() or doctest.OutputChecker().check_output(shown, printed, flags)
    assert agrees, f"The manual shows\n{shown}\nbut the code prints\n{printed}"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"^```.*?^```", "", TEXT[page], flags=re.M | re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW))
        for page in PAGES
        if RUNNABLE.search(TEXT[page])
    ],
)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    blocks = RUNNABLE.findall(TEXT[page])
    assert sum(bool(shown) for _, _, shown in blocks) == TEXT[page].count("```output")
    for language, code, shown in blocks:
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            require_shown(shown, capsys.readouterr().out)
        for command, shown in COMMAND.findall(code):
            assert main(shlex.split(command, comments=True)) == 0, command
            require_shown(shown, capsys.readouterr().out)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([\w./-]+\.[a-z]+)?(?:#([\w-]+))?\)", TEXT[page]):
        target = (page.parent / file).resolve() if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in TEXT[PAGES[0]]] == []


def test_the_reference_lists_every_public_name_and_command():
    reference = TEXT[ROOT / "docs" / "api.md"]
    assert [name for name in (*epi.__all__, *COMMANDS) if not re.search(f"`{name}[`(]", reference)] == []
