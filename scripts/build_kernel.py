"""Compile the kernel of age_operators. Usage: build_kernel.py [TARGET [COMPILER FLAG ...]]"""

from __future__ import annotations

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "operators" / "age_operators" / "structured"
IN_PLACE = PACKAGE / "_kernel.abi3.so"

_FLAGS = ["-std=gnu11", "-O2", "-fPIC", "-ffp-contract=fast", "-fno-strict-aliasing", "-fvisibility=hidden", "-Wall"]
_BASELINE = {"baseline": ["-DLANES=2"]}
_X86 = {"avx2": ["-DLANES=4", "-mavx2", "-mfma"], "avx512": ["-DLANES=8", "-mavx512f", "-mfma"]}


def build(target: Path, flags: Sequence[str] = ()) -> None:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    compiler = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS, *flags]
    wide = platform.machine().lower() in ("x86_64", "amd64")
    with tempfile.TemporaryDirectory() as scratch:
        objects = []
        for name, options in (_BASELINE | _X86 if wide else _BASELINE).items():
            for parts in (1, 2):
                objects.append(f"{scratch}/{name}_{parts}.o")
                variant = [*options, f"-DPARTS={parts}", f"-DNAME={name}_{parts}"]
                source = str(PACKAGE / "kernel" / "routines.c")
                subprocess.run([*compiler, *variant, "-c", source, "-o", objects[-1]], check=True)
        module = [
            f"-I{sysconfig.get_path('include')}",
            *["-DWIDE_VECTORS"] * wide,
            str(PACKAGE / "kernel" / "module.c"),
        ]
        shared = ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
        subprocess.run([*compiler, *shared, *module, *objects, "-o", str(target)], check=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]) if sys.argv[1:] else IN_PLACE, sys.argv[2:])
