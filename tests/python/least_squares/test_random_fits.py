"""Fits in random units, dtypes, sizes and spellings, against dense float64 fits."""

import pytest

import random_fits
import random_likelihoods


@pytest.mark.parametrize("first", [0, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", [random_fits, random_likelihoods])
def test_each_agrees_or_fails_loudly(family, first):
    runs = [family.run(seed) for seed in range(first, first + (160 if first else 40))]
    assert [run.seed for run in runs if run.is_false] == []
    assert sum(run.agrees for run in runs) >= 0.95 * len(runs)
