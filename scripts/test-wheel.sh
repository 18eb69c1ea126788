#!/usr/bin/env bash
# Usage: test-wheel.sh BUILDER [USER], two interpreters, of which the first has the module build.
# Install the wheel in a clean environment, and run it from a folder that has its own operators.py.
# Then install from the source as on a machine with no C compiler.
set -euo pipefail
python=${1:-python3}
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
"$python" -m build --outdir "$scratch/dist" . > "$scratch/build.log" 2>&1 || { cat "$scratch/build.log"; exit 1; }
"${2:-$python}" -m venv "$scratch/venv"
"$scratch/venv/bin/pip" install -q --no-compile "$scratch"/dist/*.whl
cd "$scratch"
echo 'raise SystemExit("the library imported the operators.py of its user")' > operators.py
venv/bin/spectral-epi --version | grep "compiled kernel"
venv/bin/spectral-epi examples measles
venv/bin/python -m spectral_epi analyze measles.toml --report report.html | grep "Endemic state: stable"
test -s report.html
venv/bin/spectral-epi simulate measles.toml --years 1 --start endemic --tol 1e-4 | grep "share in I"

CC=no-such-compiler venv/bin/pip install -q --force-reinstall --no-deps --no-cache-dir dist/*.tar.gz
venv/bin/spectral-epi --version | grep "NumPy solve"
venv/bin/spectral-epi analyze measles.toml | grep "Endemic state: stable"
