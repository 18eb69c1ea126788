import math

import numpy as np
import pytest

from spectral_epi import Estimate


def test_comparisons_use_the_value_alone():
    two = Estimate(2, 0.5)
    assert two == 2 and two == Estimate(2, 1e-9) and two != Estimate(2.1, 0.5) and two != "2"
    assert 1.9 < two <= Estimate(2, 0) and not two < 2
    assert len({two, 2.0, Estimate(2, 0)}) == 1
    assert Estimate(math.nan, 0) != Estimate(math.nan, 0)


def test_arithmetic_gives_plain_numbers():
    two = Estimate(2, 0.5)
    assert [1 - 1 / two, 3**two, two**3, two + two, 1j * two, 5 // two, 5 % two, +two] == [0.5, 9, 8, 4, 2j, 2, 1, 2]
    with pytest.raises(TypeError):
        two + "1"


def test_numpy_takes_it_as_a_number():
    two = Estimate(2, 0.5)
    assert np.log(two) == math.log(2) and np.mean([two, Estimate(4, 0)]) == 3
    for values in (np.arange(2) * two, two * np.arange(2), np.array([Estimate(0, 1), two])):
        assert values.dtype == float and values.tolist() == [0, 2]
