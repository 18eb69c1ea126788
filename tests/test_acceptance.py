"""The reference values and the released files beside the checkout, through the installed command."""

import json
import runpy
import subprocess
import sys

import pytest

from tests.conftest import SHARED

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("command_on_path")]

FOLDERS = ["trust", "programmes", "pools", "tails", "seasons", "files", "verdicts", "slips", "strata", "density"]
FOLDERS += ["durations", "bifurcations", "decisions"]


def checks():
    """Each is a test of its own, so that the workers can share a folder."""
    for folder in FOLDERS if SHARED.is_dir() else []:
        for check in json.loads((SHARED / "acceptance" / folder / "values.json").read_text("utf-8")):
            yield pytest.param(folder, check, id=f"{folder}: {check['run']}")


def require_success(*words):
    run = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize(("folder", "check"), list(checks()))
def test_the_reference_values_hold(shared, folder, check):
    faults = runpy.run_path(str(shared / "check_values.py"))["faults"]
    assert list(faults(check, shared / "acceptance" / folder)) == []


@pytest.mark.parametrize("folder", ["verdicts", "operators"])
def test_the_calls_that_no_command_reaches_hold(shared, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    require_success(shared / "acceptance" / folder / "calls.py")


def test_released_files_and_programs_still_work(shared):
    require_success(shared / "released" / "check.py")
