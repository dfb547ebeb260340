"""Fits in random units, dtypes, sizes and spellings, against dense float64 fits."""

import pytest

import random_fits


@pytest.mark.parametrize("first", [0, pytest.param(40, marks=pytest.mark.slow)])
def test_each_agrees_or_fails_loudly(first):
    runs = [random_fits.run(seed) for seed in range(first, first + (160 if first else 40))]
    assert [run.seed for run in runs if run.is_false] == []
    assert sum(run.agrees for run in runs) >= 0.95 * len(runs)
