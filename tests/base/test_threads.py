"""The limit on BLAS threads, in fresh processes, since a library is loaded only once."""

import os
import subprocess
import sys

import pytest

from spectral_epi.features.sweep.local import usable_cores

START = """
import os, numpy, threadpoolctl
from spectral_epi.base.threads import one_blas_thread
def counts():
    return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}
"""
SCRIPTS = {
    "loaded during a call": """
with one_blas_thread():
    import scipy.linalg
    assert counts() == {1}
""",
    "loaded between calls": """
with one_blas_thread():
    pass
import scipy.linalg
with one_blas_thread():
    assert counts() == {1}
""",
    "overlapping calls": """
first, second = one_blas_thread(), one_blas_thread()
first.__enter__(), second.__enter__()
first.__exit__(None, None, None)
assert counts() == {1}
second.__exit__(None, None, None)
""",
}
END = 'assert counts() == {2} and os.environ["OPENBLAS_NUM_THREADS"] == "2"'


@pytest.mark.skipif(usable_cores() < 2 or sys.platform == "darwin", reason="needs OpenBLAS with two threads")
@pytest.mark.parametrize("case", SCRIPTS)
def test_every_library_is_limited_and_then_restored(case):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", START + SCRIPTS[case] + END], env=environment, check=True)
