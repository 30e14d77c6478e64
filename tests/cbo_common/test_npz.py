import numpy as np
import pytest

from cbo_common.npz import open_npz


def test_only_the_arrays_that_are_read_count_against_the_limit():
    np.savez_compressed("a.npz", small=np.arange(3), first=np.zeros(100), second=np.zeros(100))
    with open_npz("a.npz", max_bytes=1500) as arrays:
        assert (list(arrays), arrays["small"].tolist()) == (["small", "first", "second"], [0, 1, 2])
        assert arrays["first"].nbytes == arrays["first"].nbytes == 800
        with pytest.raises(ValueError, match="limit of 1,500 bytes"):
            arrays["second"]


def test_a_pickled_array_is_named_and_the_others_still_open():
    np.savez("a.npz", names=np.array(["knee"], object), fps=30)
    with open_npz("a.npz", max_bytes=1500) as arrays:
        assert "names" in arrays and arrays["fps"] == 30
        with pytest.raises(ValueError, match="its names is a pickle"):
            arrays["names"]
