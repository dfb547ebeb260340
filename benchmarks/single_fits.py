"""The time of one fit with its error bars, beside the specialised tools.

The curve is a decay with three parameters. For that and for iminuit's likelihoods the peers take
finite differences of NumPy functions. The logistic regressions have no penalty, and scikit-learn
gives no error bars for them. Each time is the least of many runs on one thread. A gradient is one
call of the loss and of backward().
"""

import timeit
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

import measuring  # noqa: F401

# isort: split
import torchqn
from support import harness


@dataclass
class Case:
    """Each peer returns the parameters that it finds."""

    function: Callable[[torch.Tensor], torch.Tensor]
    start: list[float]
    peers: dict[str, Callable[[], Any]]

    def ours(self) -> Any:
        result = torchqn.minimize(self.function, self.start, "LevenbergMarquardt")
        result.standard_errors()
        return result.x.numpy()

    def seconds_of_gradient(self) -> float:
        x = torch.tensor(self.start, dtype=torch.float64, requires_grad=True)
        loss = torch.clone if self.function(x).dim() == 0 else lambda own: own.square().sum()
        return least_seconds(lambda: loss(self.function(x)).backward())


def least_seconds(work: Callable[[], Any]) -> float:
    # The first call pays for what torch loads late, and would leave time for only a few more.
    work()
    first = timeit.timeit(work, number=2) / 2
    return min(timeit.repeat(work, number=1, repeat=max(3, min(300, int(1 / first)))))


def curve(points: int) -> Case:
    import lmfit
    from scipy.optimize import curve_fit

    def decay(t: Any, a: float, b: float, c: float) -> Any:
        return a * np.exp(-b * t) + c

    t = torch.linspace(0, 5, points, dtype=torch.float64)
    y = 2.5 * (-1.3 * t).exp() + 0.5 + 0.05 * torch.randn_like(t)
    model = lmfit.Model(decay)
    peers = {
        "curve_fit": lambda: curve_fit(decay, t.numpy(), y.numpy())[0],
        "lmfit": lambda: [*model.fit(y.numpy(), t=t.numpy(), a=1, b=1, c=1).best_values.values()],
    }
    return Case(lambda p: p[0] * (-p[1] * t).exp() + p[2] - y, [1, 1, 1], peers)


def by_statsmodels(name: str, y: torch.Tensor, x: torch.Tensor) -> Any:
    import statsmodels.api

    result = getattr(statsmodels.api, name)(y.numpy(), x.numpy()).fit(disp=False, maxiter=200)
    assert np.isfinite(result.bse).all()
    return result.params


def by_iminuit(loss: Callable[[Any], float], start: list[float]) -> Any:
    from iminuit import Minuit

    peer = Minuit(loss, start)
    peer.errordef = Minuit.LIKELIHOOD
    return np.array(peer.migrad().hesse().values)


def negative_binomial(points: int) -> Case:
    from scipy.special import gammaln

    x = torch.randn(points, 3, dtype=torch.float64)
    y = torch.distributions.NegativeBinomial(2, logits=x.sum(1) / 3 - np.log(2)).sample()

    def loss(p: Any, x: Any, y: Any, lib: Any, lgamma: Callable[[Any], Any]) -> Any:
        z, size = x @ p[:3], 1 / p[3]
        of_size = lgamma(size) - lgamma(y + size) - size * lib.log(size)
        return (of_size - y * z + (y + size) * lib.log(size + lib.exp(z))).sum()

    start, arrays = [0, 0, 0, 1.0], (x.numpy(), y.numpy(), np, gammaln)
    peers = {
        "statsmodels": lambda: by_statsmodels("NegativeBinomial", y, x),
        "iminuit": lambda: by_iminuit(lambda p: loss(p, *arrays), start),
    }
    return Case(lambda p: loss(p, x, y, torch, torch.lgamma), start, peers)


def histogram(bins: int) -> Case:
    def means(p: Any, t: Any, lib: Any) -> Any:
        return p[0] * lib.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]

    def loss(p: Any, t: Any, counts: Any, lib: Any) -> Any:
        return ((own := means(p, t, lib)) - counts * lib.log(own)).sum()

    t, start = torch.linspace(0, 10, bins, dtype=torch.float64), [20, 4.2, 1, 4.0]
    counts = torch.poisson(means((25, 4, 0.8, 3), t, torch))
    arrays = t.numpy(), counts.numpy(), np
    peers = {"iminuit": lambda: by_iminuit(lambda p: loss(p, *arrays), start)}
    return Case(lambda p: loss(p, t, counts, torch), start, peers)


def logistic(points: int, features: int) -> Case:
    from sklearn.linear_model import LogisticRegression

    x = torch.randn(points, features, dtype=torch.float64)
    y = (x.sum(1) / features**0.5).sigmoid().bernoulli()
    loss = torch.nn.BCEWithLogitsLoss(reduction="sum")
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", fit_intercept=False, tol=1e-8)
    peers = {
        "scikit-learn": lambda: peer.fit(x.numpy(), y.numpy()).coef_[0],
        "statsmodels": lambda: by_statsmodels("Logit", y, x),
    }
    return Case(lambda w: loss(x @ w, y), [0] * features, peers)


def main() -> None:
    from threadpoolctl import threadpool_limits

    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--most", type=harness.count, default=10**6, help="points of the curve")
    most = parser.parse_args().most
    torch.set_num_threads(1)
    torch.manual_seed(0)
    cases = {
        "a curve, 40 points": curve(40),
        f"a curve, {most:,} points": curve(most),
        "logistic, 500 by 10": logistic(500, 10),
        f"logistic, {most // 10:,} by 50": logistic(most // 10, 50),
        "negative binomial, 500": negative_binomial(500),
        f"negative binomial, {most // 10:,}": negative_binomial(most // 10),
        "a histogram, 50 bins": histogram(50),
        f"a histogram, {most // 10:,} bins": histogram(most // 10),
    }
    rows = []
    with threadpool_limits(1):
        for name, case in cases.items():
            own = least_seconds(case.ours)
            ours = name, f"{1e3 * own:.2f}", f"{own / case.seconds_of_gradient():.0f}"
            for peer, solve in case.peers.items():
                difference = f"{abs(case.ours() - solve()).max():.0e}"
                rows.append((*ours, peer, f"{1e3 * least_seconds(solve):.2f}", difference))
    harness.print_table(("fit", "our ms", "in gradients", "peer", "its ms", "difference"), rows)


if __name__ == "__main__":
    harness.run(main)
