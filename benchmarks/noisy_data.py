"""LevenbergMarquardt with tune_weight_decay on real data, beside Adam and a Gaussian process.

The network has one tanh layer of 50, and the columns are standardised. Split k trains on the first
90% of the k-th permutation of RandomState(1) (Hernández-Lobato and Adams 2015). Ours has up to 100
iterations. Adam has up to 10,000 full-batch steps at a rate of 0.01, and keeps its best weights on
a fifth of the training points. It stops once those are 1,000 steps old. The Gaussian process has
a length for each input, and is left out above 1,000 points.

The table has means over the splits: the RMSE on the test points, the share of those within the 95%
band, and seconds on one thread. The last three sets had no part in tuning.
"""

import copy
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import mse_loss

import measuring  # noqa: F401

# isort: split
import torchqn
from support import data_files, harness

SPLITS = {"yacht": 20, "energy": 20, "concrete": 20, "wine": 10, "kin8nm": 3, "power": 3}
KEPT_ASIDE = {"diabetes": 20, "election": 10, "impedance": 10}


def table_of(name: str, folder: Path) -> Any:
    """Its last column is the target."""
    from sklearn import datasets
    from statsmodels.datasets import anes96

    if name == "diabetes":
        x, y = datasets.load_diabetes(return_X_y=True)
        irrelevant = np.random.default_rng(0).normal(size=x.shape)
        return np.column_stack([x, irrelevant, y])
    if name == "election":
        answers = anes96.load_pandas().data
        return np.column_stack([answers.drop(columns=["PID", "popul"]), answers["PID"]])
    if name == "impedance":
        return np.column_stack(datasets.make_friedman3(1000, noise=0.1, random_state=0))
    return data_files.read_numbers(folder / f"{name}.txt").numpy()


class Split(NamedTuple):
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor


def network(inputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 50), nn.Tanh(), nn.Linear(50, 1), nn.Flatten(0)).double()


def by_evidence(data: Split) -> tuple[Tensor, Tensor]:
    """The predictions, and their standard errors."""
    net = network(data.x.shape[1])
    optimizer = torchqn.LevenbergMarquardt(net.parameters(), max_iter=100, tune_weight_decay=True)
    optimizer.step(lambda: mse_loss(net(data.x), data.y))
    return net(data.x_test), optimizer.standard_errors(lambda: net(data.x_test), noise=True)


def by_adam(data: Split) -> tuple[Tensor, None]:
    net, aside = network(data.x.shape[1]), len(data.x) // 5
    optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
    lowest, best_step, best = math.inf, 0, net
    for step in range(10_000):
        optimizer.zero_grad()
        mse_loss(net(data.x[aside:]), data.y[aside:]).backward()
        optimizer.step()
        if (
            step % 5 == 0
            and (loss := mse_loss(net(data.x[:aside]), data.y[:aside]).item()) < lowest
        ):
            lowest, best_step, best = loss, step, copy.deepcopy(net)
        if step > best_step + 1000:
            break
    return best(data.x_test), None


def by_gaussian_process(data: Split) -> tuple[Tensor, Tensor]:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = 1 * kernels.RBF(np.ones(data.x.shape[1])) + kernels.WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel).fit(data.x.numpy(), data.y.numpy())
    means, errors = process.predict(data.x_test.numpy(), return_std=True)
    return torch.tensor(means), torch.tensor(errors)


METHODS = {"torchqn": by_evidence, "Adam": by_adam, "process": by_gaussian_process}


def measure(method: Callable[[Split], tuple[Tensor, Any]], table: Any, splits: int) -> Any:
    random, count, figures = np.random.RandomState(1), round(0.9 * len(table)), []
    for seed in range(splits):
        rows = torch.tensor(table[random.choice(len(table), len(table), replace=False)]).double()
        deviations, means = torch.std_mean(rows[:count], 0, correction=0)
        train, test = ((rows - means) / deviations).tensor_split([count])
        torch.manual_seed(seed)
        start = time.perf_counter()
        values, errors = method(Split(train[:, :-1], train[:, -1], test[:, :-1], test[:, -1]))
        misses = (values.detach() - test[:, -1]).abs()
        within = math.nan if errors is None else (misses < 1.96 * errors).double().mean()
        rmse = misses.square().mean().sqrt() * deviations[-1]
        figures.append([rmse, 100 * within, time.perf_counter() - start])
    return np.mean(figures, 0)


def main() -> None:
    from threadpoolctl import threadpool_limits

    sets = SPLITS | KEPT_ASIDE
    parser = harness.command_line(__doc__, device=False, plots=False)
    harness.add_data_argument(parser, "folder", "with the UCI regressions", "uci")
    parser.add_argument("--sets", nargs="+", choices=sets, default=[*sets])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=[*METHODS])
    parser.add_argument("--splits", type=harness.count, default=20, help="the most for one set")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="sklearn")
    rows = []
    for name in arguments.sets:
        table, splits = table_of(name, arguments.folder), min(arguments.splits, sets[name])
        for method in arguments.methods:
            if method != "process" or 0.9 * len(table) <= 1000:
                with threadpool_limits(1):
                    rmse, within, seconds = measure(METHODS[method], table, splits)
                rows.append((name, method, f"{rmse:.4g}", f"{within:.1f}", f"{seconds:.1f}"))
                harness.progress(" ".join(rows[-1]))
    harness.print_table(("data", "method", "test RMSE", "% in the band", "seconds"), rows)


if __name__ == "__main__":
    harness.run(main)
