import os

import pytest

from age_operators.structured import reference, solve


@pytest.fixture
def kernel():
    """Optional locally, required in CI."""
    if solve.implementation is reference:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the kernel is not compiled")
    from age_operators.structured import _kernel

    best = _kernel.instructions()
    yield _kernel
    _kernel.instructions(best)
