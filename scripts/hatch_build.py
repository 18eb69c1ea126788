"""Put the compiled kernel in the wheel. If it cannot be compiled, the wheel is pure Python and uses NumPy instead."""

from __future__ import annotations

import runpy
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags


def wheel_tag(free_threaded: bool) -> str:
    """The first tag that pip accepts here, but for those that promise to run on other distributions of Linux."""
    best = next(tag for tag in tags.sys_tags() if not tag.platform.startswith(("manylinux", "musllinux")))
    return str(best) if free_threaded else f"cp311-abi3-{best.platform}"


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        script = runpy.run_path(str(Path(self.root, "scripts", "build_kernel.py")))
        python = script["Interpreter"]()
        self._scratch = tempfile.TemporaryDirectory()
        target = Path(script["PACKAGE"] if version == "editable" else self._scratch.name, python.kernel_name)
        try:
            script["build"](target, python)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The kernel was not compiled, so the slower NumPy solve will be used: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(target)] = f"age_operators/structured/{target.name}"
            build_data["pure_python"] = False
            build_data["tag"] = wheel_tag(python.free_threaded)
