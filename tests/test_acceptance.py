"""The reference values and the released files beside the checkout, through the installed command."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def require_success(*words):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run([sys.executable, *words], capture_output=True, text=True, env=os.environ | {"PATH": path})
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("folder", ["trust", "programmes", "pools", "tails", "seasons", "files"])
def test_the_reference_values_hold(shared, folder):
    require_success(shared / "check_values.py", shared / "acceptance" / folder)


def test_released_files_and_programs_still_work(shared):
    require_success(shared / "released" / "check.py")
