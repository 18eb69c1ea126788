"""These tests skip without the back end, unless REQUIRE_SLEPC=1 makes that a failure."""

import os
import shutil
import subprocess
import sys

import pytest

from spectral_epi.base.errors import ModelError
from spectral_epi.equations.backends import require_slepc

# Starting MPI in this process sets variables that would confuse mpiexec, so take the environment first.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PETSC_OPTIONS"} | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def missing(reason):
    (pytest.fail if os.environ.get("REQUIRE_SLEPC") == "1" else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def petsc():
    try:
        require_slepc()
    except ModelError as error:
        missing(str(error))
    from petsc4py import PETSc

    return PETSc


@pytest.fixture
def python():
    """Runs Python in one process or several, with the given PETSC_OPTIONS."""

    def run(*words, processes=1, options=""):
        if processes > 1 and not shutil.which("mpiexec"):
            missing("mpiexec is not installed")
        command = ["mpiexec", "-n", str(processes)] * (processes > 1) + [sys.executable, *words]
        environment = ENVIRONMENT | {"PETSC_OPTIONS": options}
        return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600)

    return run
