#!/usr/bin/env bash
# Cross-compile the kernel with MinGW-w64, and run its tests and the command on Windows' Python under Wine.
# It needs an x86-64 Linux with micromamba, and Debian's gcc-mingw-w64-x86-64-win32, wine and wine64.
set -euo pipefail
python=${1:-python3}
scratch=$(mktemp -d)
export WINEPREFIX="$scratch/wine" WINEDEBUG=-all
export WINEDLLOVERRIDES="ucrtbase=n,b" # Wine's own C library lacks the complex functions that NumPy calls
trap 'wineserver -k || true; rm -rf "$scratch"' EXIT

windows="$scratch/python"
packages="$windows/Lib/site-packages"
version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
micromamba create -q -y --override-channels -c conda-forge --platform win-64 -p "$windows" "python=$version"
"$python" - >"$scratch/requirements.txt" <<'END'
import tomllib

with open("pyproject.toml", "rb") as file:
    print(*tomllib.load(file)["project"]["dependencies"], "pytest", "colorama", sep="\n")
END
"$python" -m pip install -q --no-compile --platform win_amd64 --only-binary :all: --target "$packages" \
    -r "$scratch/requirements.txt"
tar -c --exclude '*.so' --exclude __pycache__ -C operators age_operators | tar -x -C "$packages"
CC=x86_64-w64-mingw32-gcc PYTHONPATH=scripts "$python" - "$windows" "$packages/age_operators/structured" <<'END'
import sys
from pathlib import Path

from build_kernel import Interpreter, build

prefix, folder = sys.argv[1:]
python = Interpreter("win32", "AMD64", f"{prefix}/include", prefix, free_threaded=False)
build(Path(folder, python.kernel_name), python)
END

wine winecfg -v win10 </dev/null 2>&1 | cat # Wine needs pipes for its streams
CI=true wine "$windows/python.exe" -m pytest -q -p no:cacheprovider --basetemp "Z:$scratch/tests" -m "not slow" \
    tests/age_operators/test_solve.py tests/cli/test_command_line.py -k "kernel or nobody_reads" </dev/null 2>&1 | cat
