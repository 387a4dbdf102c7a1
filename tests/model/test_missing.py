"""How observations with missing cells are grouped. Each group is compiled by itself."""

import numpy as np
import pytest

import tbfa_jax as tbfa
from tbfa_jax.model.missing import find_missing_cells
from tests.helpers import dense_log_prob, make_params, simulate

PARAMS = make_params((10, 9), (2, 1))


def with_holes(counts):
    x, rng = np.array(simulate(PARAMS, len(counts))), np.random.default_rng(0)
    for observation, count in zip(x, counts, strict=True):
        observation.flat[rng.permutation(observation.size)[:count]] = np.nan
    return x


@pytest.mark.parametrize(
    "counts, shapes",
    [
        ([60] * 5 + [10, 10, 1, 0], [(8, 64)]),
        ([60] * 5 + [10] * 5 + [1, 1, 0], [(8, 12), (8, 64)]),
        ([60] * 8 + [10, 1, 0], [(1, 4), (1, 12), (8, 64)]),
    ],
)
def test_few_missing_cells_join_a_wider_group_only_in_place_of_its_padding(counts, shapes):
    x = with_holes(counts)
    assert [group.cells.shape for group in find_missing_cells(x, 90, None)] == shapes
    np.testing.assert_allclose(tbfa.log_prob(PARAMS, x), dense_log_prob(PARAMS, x))
