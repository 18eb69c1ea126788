"""The tag of the wheel, and the advice when there is no kernel."""

import platform
import runpy
import sys
from pathlib import Path

import pytest
from packaging import tags

from age_operators.structured import reference, solve

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
wheel_tag = runpy.run_path(str(SCRIPTS / "wheel_tag.py"))["wheel_tag"]


def test_pip_accepts_the_tag_which_promises_no_other_linux():
    tag = wheel_tag(free_threaded=False)
    assert tag in map(str, tags.sys_tags()) and tag.startswith("cp311-abi3-")
    assert "manylinux" not in tag and "musllinux" not in tag


def test_the_tag_drops_the_minor_version_of_macos(monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Darwin")
    monkeypatch.setattr(platform, "mac_ver", lambda: ("14.6.1", ("", "", ""), "arm64"))
    assert wheel_tag(free_threaded=False) == "cp311-abi3-macosx_14_0_arm64"


@pytest.mark.parametrize(("system", "compiler"), [("win32", "MinGW-w64"), ("linux", "GCC or Clang")])
def test_without_the_kernel_the_version_says_how_to_build_it(monkeypatch, system, compiler):
    monkeypatch.setattr(solve, "implementation", reference)
    monkeypatch.setattr(sys, "platform", system)
    assert compiler in solve.description() and "--force-reinstall --no-deps ." in solve.description()
