"""`python -m validation.vectors`."""

import numpy as np
import pytest

from validation.vectors import rows


@pytest.mark.parametrize("max_age", [6.0, 60.0, np.inf])
def test_a_host_with_a_vector_agrees_with_its_closed_forms(max_age):
    assert [row for row in rows(max_age) if not row.agrees] == []
