"""Compile the kernel of age_operators. Usage: build_kernel.py [TARGET [COMPILER FLAG ...]]

The compiler is GCC or Clang, and on Windows the GCC of MinGW-w64. The variable CC names another than the usual one.
"""

from __future__ import annotations

import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "operators" / "age_operators" / "structured"

_FLAGS = ["-std=gnu11", "-O2", "-ffp-contract=fast", "-fno-strict-aliasing", "-Wall"]
_BASELINE = {"baseline": ["-DLANES=2"]}
_X86 = {"avx2": ["-DLANES=4", "-mavx2", "-mfma"], "avx512": ["-DLANES=8", "-mavx512f", "-mfma"]}
# For each set of instructions: the source, the parts of a number (two if complex), and the end of the routines' name.
_UNITS = [("routines.c", 1, "1"), ("routines.c", 2, "2"), ("periodic.c", 1, "periodic")]
# On Windows GCC moves wide vectors to the stack as if it were aligned for them. This needs binutils 2.38 or later.
_UNALIGNED_STACK = "-Wa,-muse-unaligned-vector-move"


@dataclass(frozen=True)
class Interpreter:
    """The Python that will load the kernel: by default this one."""

    system: str = sys.platform
    machine: str = platform.machine()
    include: str = sysconfig.get_path("include")
    prefix: str = sys.base_prefix
    free_threaded: bool = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))

    @property
    def windows(self) -> bool:
        return self.system == "win32"

    @property
    def kernel_name(self) -> str:
        if self.free_threaded:  # it has no stable ABI, so the kernel serves one version
            return "_kernel" + sysconfig.get_config_var("EXT_SUFFIX")
        return "_kernel.pyd" if self.windows else "_kernel.abi3.so"

    def module_flags(self) -> list[str]:
        """To compile module.c and link it."""
        flags = [f"-I{self.include}", "-DPy_GIL_DISABLED=1" if self.free_threaded else "-DPy_LIMITED_API=0x030B0000"]
        if self.windows:
            name = "python{}{}t.lib".format(*sys.version_info) if self.free_threaded else "python3.lib"
            return [*flags, "-DMS_WIN64=", "-shared", "-static-libgcc", str(Path(self.prefix, "libs", name))]
        if self.system == "darwin":
            return [*flags, "-bundle", "-undefined", "dynamic_lookup"]
        return [*flags, "-shared"]


def _compiler(python: Interpreter) -> list[str]:
    command = os.environ.get("CC") or ("gcc" if python.windows else "cc")
    return [command] if shutil.which(command) else shlex.split(command)  # a path may have spaces and backslashes


def build(target: Path, python: Interpreter, flags: Sequence[str] = ()) -> None:
    """Raises OSError if there is no compiler, and CalledProcessError if it fails."""
    wide = python.machine.lower() in ("x86_64", "amd64")
    system = [_UNALIGNED_STACK] * wide if python.windows else ["-fPIC", "-fvisibility=hidden"]
    compiler = [*_compiler(python), *_FLAGS, *system, *flags]
    with tempfile.TemporaryDirectory() as scratch:
        objects, commands = [], []
        for name, options in (_BASELINE | _X86 if wide else _BASELINE).items():
            for source, parts, suffix in _UNITS:
                objects.append(f"{scratch}/{name}_{suffix}.o")
                variant = [*options, f"-DPARTS={parts}", f"-DNAME={name}_{suffix}"]
                commands.append([*compiler, *variant, "-c", str(PACKAGE / "kernel" / source), "-o", objects[-1]])
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(partial(subprocess.run, check=True), commands))
        module = [*["-DWIDE_VECTORS"] * wide, str(PACKAGE / "kernel" / "module.c")]
        subprocess.run([*compiler, *module, *objects, *python.module_flags(), "-o", str(target)], check=True)


if __name__ == "__main__":
    this = Interpreter()
    build(Path(sys.argv[1]) if sys.argv[1:] else PACKAGE / this.kernel_name, this, sys.argv[2:])
