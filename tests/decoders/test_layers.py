"""`layers_of` refuses the matrices that would make the quasi-cyclic decoder read or write out of bounds."""

import numpy as np
import pytest
from farlink.decoders.belief_propagation import layers_of


def circulants(*degrees):
    """The (layer, column, shift) of a matrix whose layers have these check degrees."""
    return np.array([(layer, column, column) for layer, degree in enumerate(degrees) for column in range(degree)])


@pytest.mark.parametrize("size", [0, 16, 27, 54, 81, 96, 360, 384])
def test_a_size_that_is_small_or_no_power_of_two_is_refused(size):
    with pytest.raises(ValueError, match=f"circulant size must be a power of two of at least 32, got {size}$"):
        layers_of(circulants(3, 6), size)


@pytest.mark.parametrize(
    ("degrees", "cause"), [((19, 3), "19 in layer 0"), ((3, 19), "19 in layer 1"), ((3, 0, 3), "0 in layer 1")]
)
def test_a_check_degree_out_of_range_is_refused(degrees, cause):
    with pytest.raises(ValueError, match=f"check degree must be from 1 to 18, got {cause}$"):
        layers_of(circulants(*degrees), 64)


@pytest.mark.parametrize(("size", "degrees"), [(32, [1, 18]), (64, [1, 1, 18, 18])])
def test_the_limits_themselves_are_accepted(size, degrees):
    _, _, starts, _ = layers_of(circulants(1, 18), size)
    assert np.diff(starts).tolist() == degrees  # of each vector of 32 checks
