"""The script that installs SLEPc, against stand-ins for Python, pip and apt that only record their calls."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "install-slepc.sh"
STAND_INS = {
    # The bindings import once slepc4py has been installed $NEEDED times.
    "python": """case "$*" in
        *"import SLEPc"*) [ "$(grep -c 'install.*slepc4py' "$LOG")" -ge "$NEEDED" ] ;;
        "-m pip"*) echo "$*" >> "$LOG" ;;
    esac""",
    "dpkg-query": 'case "$*" in *openmpi-bin) ;; *) printf installed ;; esac',
    "apt-get": 'echo "apt-get $*" >> "$LOG"',
    "id": "echo 0",
}


@pytest.mark.parametrize(("needed", "status", "removed"), [(0, 0, 0), (1, 0, 0), (2, 0, 3), (3, 0, 7), (4, 1, 7)])
def test_it_does_no_more_than_it_must_until_the_bindings_import(tmp_path, needed, status, removed):
    (tmp_path / "bin").mkdir()
    for name, body in STAND_INS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    log = tmp_path / "log"
    log.touch()
    environment = {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "LOG": str(log), "NEEDED": str(needed)}
    assert subprocess.run(["bash", SCRIPT, tmp_path], env=environment, capture_output=True).returncode == status
    calls = log.read_text().splitlines()
    assert sum("cache remove" in call for call in calls) == removed
    assert [call for call in calls if "apt-get install" in call] == ["apt-get install -y -qq openmpi-bin"] * (
        needed > 0
    )
