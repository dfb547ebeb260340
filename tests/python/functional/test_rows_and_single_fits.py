"""A batch's row is the single fit: in its status, its values and its error bars.

Both are held against SciPy's solution and dense formulas, for random models, units, masks, bounds
and spellings.
"""

import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.testing import assert_close

import torchqn
from random_fits import CURVES

ROWS = 4
# From residuals with any leading dimensions to what the function returns.
SPELLINGS = {
    "residuals": lambda r: r,
    "sum": lambda r: r.square().sum(-1),
    "mean": lambda r: (r * r).mean(-1),
    "norm": lambda r: r.norm(dim=-1) ** 2,
    "two terms": lambda r: (r[..., :5] ** 2).sum(-1) + (r[..., 5:] ** 2).sum(-1),
}


class Problems:
    """Rows that differ in their data and their starts. The last value may have a bound."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.curve, truth = CURVES[random.choice([*CURVES])]
        self.spelling = SPELLINGS[random.choice([*SPELLINGS])]
        self.truth = torch.tensor(truth, dtype=torch.float64)
        self.units = torch.tensor(10 ** random.uniform(-6, 6, len(truth)))
        self.unit = 10 ** random.uniform(-6, 6)
        self.times = torch.linspace(0, 1, int(random.integers(15, 80)), dtype=torch.float64)
        self.is_smoothed = random.random() < 0.3
        shape = ROWS, len(self.times)
        noise = 10 ** random.uniform(-6, -1.5) * torch.tensor(random.normal(size=shape))
        self.data = self.model(self.truth) + noise
        self.keep = torch.tensor(random.random(shape) < random.choice([0.8, 1]))
        self.starts = self.truth * torch.tensor(random.uniform(0.9, 1.1, (ROWS, len(truth))))
        self.upper = torch.full_like(self.truth, torch.inf)
        if random.random() < 0.3:
            # About half of the rows end on it.
            self.upper[-1] = self.truth[-1]
        self.starts = self.starts.minimum(self.upper)

    def model(self, natural):
        """A smoothed one mixes its points, and so takes the general passes."""
        values = self.curve(natural.movedim(-1, 0)[..., None], self.times)
        return values + 0.3 * values.roll(1, -1) if self.is_smoothed else values

    def function(self, x, data, keep):
        return self.spelling(self.unit * keep * (self.model(x / self.units) - data))

    def reference(self, row):
        """The values and the covariance, in natural units."""

        def residuals(x):
            return (self.model(torch.as_tensor(x)) - self.data[row])[self.keep[row]]

        def solve(size):
            def whole(free):
                return torch.cat([torch.as_tensor(free), self.truth[size:]])

            def jacobian(free):
                return torch.func.jacfwd(residuals)(whole(free))[:, :size]

            found = least_squares(
                lambda free: residuals(whole(free)).numpy(),
                self.truth[:size],
                lambda free: jacobian(free).numpy(),
                method="lm",
                **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15),
            )
            root = torch.linalg.pinv(jacobian(found.x))
            covariance = root @ root.T * 2 * found.cost / (len(found.fun) - size)
            return whole(found.x), torch.nn.functional.pad(
                covariance, [0, len(self.truth) - size] * 2
            )

        x, covariance = solve(len(self.truth))
        return (x, covariance) if (x <= self.upper).all() else solve(len(self.truth) - 1)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.filterwarnings("ignore:torchqn.*on its bound")
def test_a_row_and_the_single_fit_agree_with_a_dense_reference(seed):
    own = Problems(seed)
    options = {"method": "LevenbergMarquardt", "bounds": (None, own.upper * own.units)}
    starts = own.starts * own.units
    batch = torchqn.minimize_batch(own.function, starts, (own.data, own.keep), **options)
    for row, of_batch in enumerate(batch.covariance()):
        single = torchqn.minimize(
            own.function, starts[row], args=(own.data[row], own.keep[row]), **options
        )
        assert (batch.success[row], single.success) == (True, True)
        x, covariance = own.reference(row)
        errors = covariance.diagonal().sqrt().clamp_min(1e-12)
        for values, found in ((batch.x[row], of_batch), (single.x, single.covariance())):
            assert ((values / own.units - x) / errors).abs().max() < 0.02
            scales = errors.outer(errors)
            assert_close(
                found / own.units.outer(own.units) / scales, covariance / scales, rtol=0, atol=2e-3
            )


T = torch.linspace(0, 3, 30, dtype=torch.float64)
WAVE = 2 * (-T).exp() + 0.02 * (37 * T).sin()


@pytest.mark.parametrize(
    ("residuals", "succeeds"),
    [
        (lambda p: (p[0] + p[2]) * (-p[1] * T).exp() - WAVE, True),
        (lambda p: p[0] * (-p[1] * T).exp() + 0 * p[2] - WAVE, True),
        (lambda p: p[0] * (-1e3 * p[1] * (T + 1)).exp() + p[2] - WAVE, False),
        (lambda p: (p[0] - 5).log() + p[1] * T + p[2] - WAVE, False),
    ],
    ids=["redundant", "unused", "on a plateau", "not finite"],
)
def test_where_the_single_fit_has_no_error_bars_the_row_has_none(residuals, succeeds):
    start = torch.ones(3, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        single = torchqn.minimize(residuals, start, "LevenbergMarquardt")
        batch = torchqn.minimize_batch(
            lambda x: residuals(x.T[..., None]), start.repeat(2, 1), method="LevenbergMarquardt"
        )
        with pytest.raises((ValueError, RuntimeError), match=r"not determined|not finite"):
            single.covariance()
    assert [single.success, *batch.success] == [succeeds] * 3
    assert succeeds or batch.status == [single.status] * 2
    assert batch.covariance().isnan().all()
