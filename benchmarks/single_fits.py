"""The time of one fit with its error bars, beside curve_fit and scikit-learn, on one thread.

The curve is a decay with three parameters, for which curve_fit takes finite differences. The
logistic regressions have no penalty. scikit-learn gives no error bars for them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from measuring import seconds_of

# isort: split
import torchqn
from support import harness

# Each returns the parameters that it finds.
Pair = tuple[Callable[[], Any], Callable[[], Any]]


def ours(loss: Callable[[torch.Tensor], torch.Tensor], start: list[float]) -> Any:
    result = torchqn.minimize(loss, start, "LevenbergMarquardt")
    result.standard_errors()
    return result.x.numpy()


def curve(points: int) -> Pair:
    from scipy.optimize import curve_fit

    t = torch.linspace(0, 5, points, dtype=torch.float64)
    y = 2.5 * (-1.3 * t).exp() + 0.5 + 0.05 * torch.randn_like(t)
    return (
        lambda: ours(lambda p: p[0] * (-p[1] * t).exp() + p[2] - y, [1, 1, 1]),
        lambda: curve_fit(lambda t, a, b, c: a * np.exp(-b * t) + c, t.numpy(), y.numpy())[0],
    )


def logistic(points: int, features: int) -> Pair:
    from sklearn.linear_model import LogisticRegression

    x = torch.randn(points, features, dtype=torch.float64)
    y = (x.sum(1) / features**0.5).sigmoid().bernoulli()
    loss = torch.nn.BCEWithLogitsLoss(reduction="sum")
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", fit_intercept=False, tol=1e-8)
    return (
        lambda: ours(lambda w: loss(x @ w, y), [0] * features),
        lambda: peer.fit(x.numpy(), y.numpy()).coef_[0],
    )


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
    }
    rows = []
    with threadpool_limits(1):
        for name, (own, peer) in cases.items():
            seconds = seconds_of(own), seconds_of(peer)
            times = (f"{1e3 * each:.1f}" for each in seconds)
            difference = f"{abs(own() - peer()).max():.0e}"
            rows.append((name, *times, f"{seconds[0] / seconds[1]:.1f}", difference))
    harness.print_table(("fit", "our ms", "the peer's", "ours over the peer's", "difference"), rows)


if __name__ == "__main__":
    harness.run(main)
