"""LevenbergMarquardt beside other optimizers, by the error on unseen points in equal time.

torch.optim.LBFGS, with strong Wolfe searches, runs for a number of evaluations. Each of the others
then gets the time that it took, on one thread, with its default options. Losses and errors are the
median over the seeds, with the worst seed in brackets.

Two peers run if they are installed. SOAP, from pytorch-optimizer, has a rate of 3e-3 that falls
linearly to zero. torch-levenberg-marquardt needs a module with inputs and targets, so it runs only
on the surface fit.
"""

import importlib.util
import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

import measuring  # noqa: F401

# isort: split
import torchqn
from ssbroyden import PROBLEMS
from support import harness, networks

# From a problem's name, a seed and some seconds to the last loss and error.
Runner = Callable[[str, int, float], tuple[float, float]]


def with_closure(
    method: Callable[..., torchqn.Optimizer], name: str, seed: int, seconds: float
) -> tuple[float, float]:
    problem = PROBLEMS[name][0](seed, "cpu")
    harness.trace_errors(method(problem.params, max_iter=10**9), problem.loss, float, seconds)
    return problem.loss().item(), problem.error()


def with_soap(name: str, seed: int, seconds: float) -> tuple[float, float]:
    from pytorch_optimizer import SOAP

    problem = PROBLEMS[name][0](seed, "cpu")
    optimizer = SOAP(problem.params, weight_decay=0)
    end = time.perf_counter() + seconds
    while (left := end - time.perf_counter()) > 0:
        optimizer.param_groups[0]["lr"] = 3e-3 * left / seconds
        optimizer.zero_grad()
        problem.loss().backward()
        optimizer.step()
    return problem.loss().item(), problem.error()


def with_package(_: str, seed: int, seconds: float) -> tuple[float, float]:
    from torch_levenberg_marquardt import loss, training

    torch.manual_seed(seed)
    model, points = networks.perceptron((2, 128, 128, 128, 1)), networks.square_points(3000)
    problem = networks.regression(model, networks.surface, points, 1000, "cpu")
    module = training.LevenbergMarquardtModule(model, loss.MSELoss())
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        module.training_step(points[:1000], networks.surface(points[:1000]))
    return problem.loss().item(), problem.error()


def runners(name: str) -> dict[str, Runner]:
    found: dict[str, Runner] = {
        "LevenbergMarquardt": partial(with_closure, torchqn.LevenbergMarquardt),
        "SSBroyden": partial(with_closure, partial(torchqn.SSBroyden, history_size=100)),
    }
    if importlib.util.find_spec("pytorch_optimizer"):
        found["SOAP"] = with_soap
    if name == "surface_fit" and importlib.util.find_spec("torch_levenberg_marquardt"):
        found["torch-levenberg-marquardt"] = with_package
    return found


def compare(name: str, seeds: range, evaluations: int) -> list[tuple[object, ...]]:
    results: dict[str, list[tuple[float, float]]] = {}
    times = []
    for seed in seeds:
        harness.progress(f"{name}, seed {seed}")
        problem = PROBLEMS[name][0](seed, "cpu")
        peer = harness.without_tolerances(torch.optim.LBFGS, problem.params, evaluations)
        trace = harness.trace_evaluations(peer, problem.loss)
        times.append(trace.seconds[-1])
        results.setdefault("torch.optim.LBFGS", []).append((trace.losses[-1], problem.error()))
        for label, runner in runners(name).items():
            results.setdefault(label, []).append(runner(name, seed, times[-1]))
    peers = [error for _, error in results["torch.optim.LBFGS"]]
    rows = []
    for label, own in results.items():
        losses, errors = zip(*own, strict=True)
        ratios = [peer / error for peer, error in zip(peers, errors, strict=True)]
        spreads = map(harness.median_and_worst, (losses, errors))
        lower = harness.median_and_worst(ratios, ",.0f", min)
        rows.append((name, f"{median(times):.0f}", label, *spreads, lower))
    return rows


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    usual = ["poisson", "burgers", "surface_fit"]
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=usual)
    parser.add_argument("--seeds", type=harness.count, default=3, help="starts for each problem")
    parser.add_argument("--evaluations", type=harness.count, help="for torch, if not the usual")
    parser.add_argument("--alone", type=float, help="run only ours, from seed 0, for these seconds")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")

    rows = []
    for name in arguments.problems:
        if arguments.alone:
            rows.append((name, *runners(name)["LevenbergMarquardt"](name, 0, arguments.alone)))
        else:
            rows += compare(
                name, range(arguments.seeds), arguments.evaluations or PROBLEMS[name][1]
            )
    compared = "problem", "seconds", "optimizer", "loss", "error", "error below torch's by"
    harness.print_table(("problem", "loss", "error") if arguments.alone else compared, rows)


if __name__ == "__main__":
    harness.run(main)
