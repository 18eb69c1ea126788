#!/usr/bin/env bash
# Print one interpreter for each supported version of Python on the PATH or in pyenv, oldest first.
set -euo pipefail
shopt -s nullglob

# Pre-releases and free-threaded builds are passed over, since the dependencies may have no wheels for them.
describe='import ensurepip, sys, sysconfig
v = sys.version_info
if v >= (3, 11) and v.releaselevel == "final" and sys.implementation.name == "cpython":
    sysconfig.get_config_var("Py_GIL_DISABLED") or print("%d.%d" % v[:2], sys.executable)'

candidates=(python3 $(compgen -c python3. | grep -E '^python3\.[0-9]+$' || true))
candidates+=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3)
found=$(for python in "${candidates[@]}"; do "$python" -c "$describe" 2>/dev/null || true; done)
if [ -z "$found" ]; then
    echo "No Python 3.11 or later with the venv module was found. Install one." >&2
    exit 1
fi
sort -s -u -V -k 1,1 <<<"$found" | cut -d ' ' -f 2-
