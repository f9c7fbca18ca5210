"""Each piece of the search for blocks, against brute force."""

import itertools

import numpy as np
import pytest

from invreg.core.blocks.search import design_order
from invreg.core.blocks.swaps import (
    RowSets,
    SingleRows,
    connected_families,
    split_families,
    utility,
)
from invreg.core.blocks.within import Layout, predicted_power, within_blocks
from invreg.core.linalg.least_squares import LeastSquares, split_columns


def residuals(controls, tested):
    return tested - controls @ np.linalg.lstsq(controls, tested, rcond=1e-10)[0]


def test_within_blocks_is_a_regression_in_each_block():
    rng = np.random.default_rng(0)
    n = 150
    X = np.column_stack([rng.standard_cauchy((n, 4)), np.arange(n) < 5])
    absorbed = [np.arange(n) % 7, rng.integers(3, size=n)]
    weights, blocks = rng.uniform(0.1, 5, n), rng.integers(5, size=n)
    blocks[:3] = 5  # too few rows to hold information
    regression = LeastSquares(np.zeros(n), X, absorbed=absorbed, weights=weights)
    layout = Layout.of_split(regression, split_columns(regression, [0, 1], np.zeros(2)), blocks)

    loadings = within_blocks(layout, blocks)

    dummies = [np.eye(7)[codes] for codes in absorbed]
    controls = np.hstack([X[:, 2:], *dummies]) * np.sqrt(weights)[:, None]
    for rows in blocks == np.arange(6)[:, None]:
        expected = residuals(controls[rows], layout.tested[rows])
        np.testing.assert_allclose(loadings[rows], expected, atol=1e-11)
    assert not loadings[:3].any()


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("k", [1, 2])
def test_swaps_and_moves_are_valued_as_refits_value_them(size, k):
    columns = np.linalg.qr(np.random.default_rng(1).standard_normal((24 * size, 3 + k)))[0]
    codes, blocks = np.arange(24 * size) // size, np.arange(24) % 4
    items = SingleRows(columns, 3) if size == 1 else RowSets(columns, 3, codes)
    members = np.column_stack([np.arange(24).reshape(6, 4).T, np.full(4, 24)])

    def value(blocks):
        parts = [columns[blocks[codes] == j] for j in range(4)]
        shares = [np.square(residuals(part[:, :3], part[:, 3:])).sum() for part in parts]
        return utility(np.array(shares), 4).sum()

    gains = items.gains(items.totals(blocks, 4), members, 4, np.zeros((2, 7, 7)))

    assert np.isfinite(gains).sum() > 20
    for pair, leaving, entering in np.argwhere(np.isfinite(gains)):
        after = np.append(blocks, 0)
        after[members[2 * pair, leaving]] = 2 * pair + 1
        after[members[2 * pair + 1, entering]] = 2 * pair
        expected = value(after) - value(blocks)
        assert gains[pair, leaving, entering] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "shares", [[1 / 6] * 6, [0.1] * 8, [0.3, 0.2, *[0.06] * 7], [1 / 12] * 11], ids=len
)
def test_predicted_power_is_near_that_of_the_enumerated_test(shares):
    shares = np.array(shares)
    signs = np.array([(1, *g) for g in itertools.product([1, -1], repeat=len(shares) - 1)])
    noise = np.random.default_rng(2).standard_normal((6000, len(shares)))
    sums = np.abs((3 * shares + np.sqrt(shares) * noise) @ signs.T)
    power = np.mean((sums >= sums[:, :1]).mean(axis=1) <= 0.05)
    # The simulation's standard error is 0.006, and the prediction's about as much.
    assert predicted_power(shares) == pytest.approx(power, abs=0.027)


def test_five_blocks_promise_no_power():
    assert predicted_power(np.array([0.2] * 5 + [0.0] * 3)) == 0


def test_the_sorted_design_ignores_row_order_and_labels():
    rng = np.random.default_rng(3)
    clusters, years = np.repeat(np.arange(12), 5), np.tile(np.arange(5), 12)
    # Rows repeat, so only their clusters and years tell them apart.
    columns = rng.integers(3, size=(60, 2)).astype(float)
    first = design_order(columns, [years], clusters, rng)
    moved = rng.permutation(60)
    relabelled = [rng.permutation(5)[years][moved]], rng.permutation(12)[clusters][moved]
    second = design_order(columns[moved], *relabelled, rng)
    np.testing.assert_array_equal(first.rows, moved[second.rows])
    assert len(set(first.kinds)) == 12


def test_tied_units_come_in_every_order_equally_often():
    rng = np.random.default_rng(4)
    for clusters in (None, np.array([2, 0, 1])):
        orders = [design_order(np.ones((3, 1)), [], clusters, rng).rows for _ in range(600)]
        counts = np.unique(orders, axis=0, return_counts=True)[1]
        assert len(counts) == 6
        assert np.square(counts - 100).sum() / 100 < 20.5  # the 0.999 quantile of chi-squared


def test_families_are_cut_only_when_they_outweigh_a_block():
    families = connected_families(
        np.array([0, 0, 1, 2, 2, 3, 4, 5]), np.array([0, 1, 1, 1, 2, 2, 3, 3])
    )
    assert families.tolist() == [0, 0, 0, 0, 1, 1]
    assert split_families(families, np.full(6, 1 / 6), 3).tolist() == [0, 1, 1, 0, 2, 2]
