import numpy as np
import pytest

from jilc.errors import InputError
from jilc.signals import as_input, as_output


def test_both_lengths():
    assert as_output([0, 1, 2, 3], 3, first_time=0).tolist() == [1, 2, 3]
    assert as_output([[1], [2], [3]], 3, first_time=0.1).tolist() == [1, 2, 3]
    assert as_input([0, 1, 2, 3], 3).tolist() == as_input([0, 1, 2], 3).tolist() == [0, 1, 2]


def test_an_output_from_time_zero_is_short():
    with pytest.raises(InputError, match=r"y\(3\), is missing"):
        as_output([0, 1, 2], 3, first_time=0.0)


@pytest.mark.parametrize("fit", [as_input, as_output])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, 2], r"2 samples in it.*[34] \(t.*[34] \(t"),
        ([1, np.nan, 3], "Row 2"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "Row 2"),
        (np.eye(2), "shape"),
        ([1j, 2, 3], "real"),
        ([1, [2, 3]], "real"),
    ],
)
def test_refused(fit, values, message):
    with pytest.raises(InputError, match=message):
        fit(values, 3, "it")
