"""Put the compiled kernel in the wheel. If it cannot be compiled, the wheel is pure Python and uses NumPy instead."""

from __future__ import annotations

import runpy
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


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
            wheel_tag = runpy.run_path(str(Path(self.root, "scripts", "wheel_tag.py")))["wheel_tag"]
            build_data["tag"] = wheel_tag(python.free_threaded)
