"""The scripts that choose the versions on which CI runs."""

import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
pins = runpy.run_path(str(SCRIPTS / "lowest_versions.py"))["pins"]
PROJECT = """[project]
dependencies = ["a>=1.2", "b-c[d]<4, >= 3.0.1"]
optional-dependencies = { dask = ["e>=2024.1"], test = ["e>=2024.1", "f", "chebfun>=0.10"] }
"""


def test_each_dependency_is_pinned_to_its_lowest_version():
    assert pins(PROJECT) == ["a==1.2", "b-c==3.0.1", "e==2024.1", "f"]
    with pytest.raises(SystemExit, match="a has no lowest version"):
        pins(PROJECT.replace("a>=1.2", "a"))


@pytest.mark.parametrize("versions", [[], ["3.11"], ["3.11", "3.13", "3.100"]])
def test_pythons_are_found_oldest_first(tmp_path, versions):
    for tool in ("grep", "sort", "cut"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    stand_ins = {tmp_path / "python3": "exit 127"}  # as a shim of pyenv may
    stand_ins |= {tmp_path / f"python{version}": f"echo {version} first {version}" for version in versions[:1]}
    stand_ins |= {tmp_path / f"versions/{version}/bin/python3": f"echo {version} {version}" for version in versions}
    for path, body in stand_ins.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
    environment = {"PATH": str(tmp_path), "PYENV_ROOT": str(tmp_path)}
    run = subprocess.run(
        [shutil.which("bash"), SCRIPTS / "find-pythons.sh"], env=environment, capture_output=True, text=True
    )
    assert run.stdout.splitlines() == ["first 3.11", *versions[1:]] * bool(versions)
    assert (run.returncode == 0) == bool(versions)
