import numpy as np
import pytest

from age_operators.structured.recurrence import BlockScan, products, scan


@pytest.mark.parametrize("count", [1, 7, 64, 101])
def test_it_is_exact_for_positive_steps_and_bounds_signed_ones(count):
    random = np.random.default_rng(count)
    rotations = np.linalg.qr(random.normal(size=(count, 4, 4)))[0]
    sources, positive = random.normal(size=(count, 4, 2)), random.random((count, 4, 4)) / 2
    assert BlockScan(positive)(np.abs(sources)) == pytest.approx(scan(products(positive), np.abs(sources)))
    assert (BlockScan(rotations)(np.abs(sources)) >= np.abs(scan(products(rotations), sources)) - 1e-12).all()
