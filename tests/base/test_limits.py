import numpy as np
import pytest

from twopart.base.exceptions import SpecificationError, check_count


def test_a_count_is_a_whole_number_within_its_limits():
    check_count("reps", np.int64(1000), 1, 1000)
    with pytest.raises(SpecificationError, match=r"reps=1,001 .* limit is 1,000"):
        check_count("reps", 1001, 1, 1000)
    for value in (True, np.True_, 2.5, "3", 0):
        with pytest.raises(SpecificationError, match="whole number, 1 or more"):
            check_count("reps", value, 1)
