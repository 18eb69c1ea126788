"""Run the code in the manual: each page's Python blocks in one namespace, and its spectral-epi commands."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from spectral_epi.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = r"^```(python|console)\n(.*?)^```"


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if re.search(RUNNABLE, page.read_text("utf-8"), re.M | re.S)],
    ids=lambda page: page.name,
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in re.findall(RUNNABLE, page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
        for command in re.findall(r"^\$ spectral-epi (.*)", code, re.M):
            assert main(shlex.split(command, comments=True)) == 0, command
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.[a-z]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text("utf-8")] == []
