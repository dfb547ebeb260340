"""Optimizers beside their peers, by the error on unseen points in a budget.

The first of the optimizers is the one that the others are compared with. A figure is the median
over the seeds, with the worst in brackets, and ratios are taken seed by seed. Each comparison
describes its method under its own --help.
"""

import math
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch

import measuring

# isort: split
import burgers
import torchqn
from budget import (
    Budget,
    Comparison,
    Kind,
    Make,
    Run,
    Trainer,
    add_arguments,
    compare,
    falling_rate,
    median_time_to_goal,
    one_step,
    same_loss,
    same_time,
)
from logistic_regression import Logistic
from support import data_files, digits, equations, harness, networks, streams
from support.networks import Problem

# ---- Problems and peers that need more than a line.

W8A, IJCNN = (data_files.default_path("libsvm", name) for name in ("w8a", "ijcnn1.tr"))
read_logistic = cache(Logistic)


def w8a(seed: int, device: torch.device) -> Problem:
    logistic = read_logistic(W8A, device)
    w = logistic.start()
    torch.manual_seed(seed)
    w.detach().normal_(0, 0.01)
    return Problem([w], partial(logistic.loss, w), lambda: math.nan)


def operator_network(seed: int) -> Any:
    # Importing DeepXDE changes torch's defaults.
    from deepxde_problems import antiderivative

    return antiderivative(seed)


def in_deepxde(kind: Kind, **options: Any) -> Trainer:
    def train(make: Callable[[], Any], budget: Budget) -> Run:
        from deepxde_problems import Deadline

        model, error = make()
        model.compile(kind(model.net.parameters(), **options), verbose=0)
        deadline = Deadline(budget.seconds)
        model.train(iterations=10**9, display_every=10**9, callbacks=[deadline], verbose=0)
        return Run(math.nan, error(), budget.seconds)

    return train


def soap(params: list[torch.Tensor], lr: float) -> Any:
    from pytorch_optimizer import SOAP

    return SOAP(params, lr=lr, weight_decay=0)


def at_four_rates(kind: Kind) -> list[Trainer]:
    return [falling_rate(kind, lr=rate) for rate in (1e-3, 3e-3, 1e-2, 3e-2)]


def torch_levenberg_marquardt(make: Make, budget: Budget) -> Run:
    """It needs a module with inputs and targets, so this builds the surface fit again."""
    from torch_levenberg_marquardt import loss, training

    model, points = networks.perceptron((2, 128, 128, 128, 1)), networks.square_points(3000)
    torch.nn.utils.vector_to_parameters(
        torch.nn.utils.parameters_to_vector(make().params).detach(), model.parameters()
    )
    problem = networks.regression(model, networks.surface, points, 1000, "cpu")
    module = training.LevenbergMarquardtModule(model, loss.MSELoss())
    end = time.perf_counter() + budget.seconds
    while time.perf_counter() < end:
        module.training_step(points[:1000], networks.surface(points[:1000]))
    return Run(problem.loss().item(), problem.error(), budget.seconds)


NO_TOLERANCES = {"tolerance_grad": 0, "tolerance_change": 0}
TORCH_OPTIONS = {"line_search_fn": "strong_wolfe", **NO_TOLERANCES}
TORCH = one_step(torch.optim.LBFGS, **TORCH_OPTIONS)
SSBROYDEN = one_step(torchqn.SSBroyden, history_size=100)
LEVENBERG_MARQUARDT = one_step(torchqn.LevenbergMarquardt)

SMALL: dict[str, tuple[Make, Budget]] = {
    "poisson": (equations.poisson, Budget(1000)),
    "narrow_poisson": (partial(equations.poisson, width=24), Budget(1000)),
    "burgers": (burgers.as_problem, Budget(3000)),
    "poisson_1d": (equations.poisson_1d, Budget(600)),
    "helmholtz": (equations.helmholtz, Budget(800)),
    "oscillator": (equations.oscillator, Budget(800)),
    "inverse_heat": (equations.inverse_heat, Budget(600)),
    "kovasznay": (equations.kovasznay, Budget(600)),
    "stationary_reaction": (equations.stationary_reaction, Budget(800)),
    "surface_fit": (networks.surface_fit, Budget(1000)),
    "faint_fit": (networks.faint_fit, Budget(600)),
    "normalised_fit": (networks.normalised_fit, Budget(500)),
    "relu_fit": (networks.relu_fit, Budget(500)),
    "attention_fit": (networks.attention_fit, Budget(400)),
    "autoencoder": (networks.autoencoder, Budget(600)),
    "classifier": (networks.classifier, Budget(300)),
    "relu_classifier": (networks.relu_classifier, Budget(300)),
    "convolutional_classifier": (networks.convolutional_classifier, Budget(300)),
    "quadratic": (networks.quadratic, Budget(600)),
    "chained_rosenbrock": (networks.chained_rosenbrock, Budget(1200)),
}
LARGE: dict[str, tuple[Make, Budget]] = {
    "poisson": (
        partial(equations.poisson, width=128, depth=2, count=16_000),
        Budget(gradients=1000, goal=1e-6),
    ),
    "burgers": (
        partial(burgers.as_problem, width=64, count=6000),
        Budget(gradients=3000, goal=5e-8),
    ),
    "deep_burgers": (
        partial(burgers.as_problem, width=48, depth=4, count=10_000),
        Budget(gradients=3000),
    ),
    "deep_poisson": (
        partial(equations.poisson, width=100, depth=5, count=10_000),
        Budget(gradients=300),
    ),
    "helmholtz": (partial(equations.helmholtz, width=64, count=4000), Budget(gradients=500)),
    "kovasznay": (partial(equations.kovasznay, width=64, count=1500), Budget(gradients=500)),
    "deeponet": (equations.antiderivative, Budget(gradients=20_000)),
}

COMPARISONS = {
    "ssbroyden": Comparison(
        """SSBroyden beside L-BFGS at equal evaluations. All have strong Wolfe searches, no
        tolerances, and the same closure and start. A limited history is of 100.""",
        SMALL,
        {
            "torch": TORCH,
            "LBFGS": one_step(torchqn.LBFGS),
            "SSBroyden": SSBROYDEN,
            "dense-SSBroyden": one_step(torchqn.SSBroyden),
            "BFGS": one_step(torchqn.BFGS),
            "textbook-BFGS": one_step(torchqn.BFGS, shrink=False),
            "self-scaled-BFGS": one_step(torchqn.BFGS, self_scaling=True),
            "NAQ": one_step(torchqn.NAQ),
        },
        (
            "loss",
            "error",
            "loss lower by",
            "error lower by",
            "seeds with a lower error",
            "first's loss sooner by",
        ),
        on_request=("LBFGS", "dense-SSBroyden", "BFGS", "textbook-BFGS", "self-scaled-BFGS", "NAQ"),
        takes_device=True,
    ),
    "levenberg_marquardt": Comparison(
        """LevenbergMarquardt and others, with default options, in the time that torch's L-BFGS
        takes for a number of evaluations. Two peers run if they are installed: SOAP, from
        pytorch-optimizer, at a rate of 3e-3 that falls to zero, and torch-levenberg-marquardt.""",
        SMALL,
        {
            "torch": TORCH,
            "LevenbergMarquardt": LEVENBERG_MARQUARDT,
            "SSBroyden": SSBROYDEN,
            "SOAP": falling_rate(soap, lr=3e-3),
            "torch-levenberg-marquardt": torch_levenberg_marquardt,
        },
        ("seconds", "loss", "error", "error lower by"),
        same_time,
        on_request=[*SMALL.keys() - {"poisson", "burgers", "surface_fit"}],
        only_on={"torch-levenberg-marquardt": ["surface_fit"]},
        packages={
            "SOAP": "pytorch_optimizer",
            "torch-levenberg-marquardt": "torch_levenberg_marquardt",
        },
    ),
    "large_problems": Comparison(
        """LevenbergMarquardt at the sizes of papers. It runs until it reaches the problem's goal or
        the end of its time, and the others then get the median of those times. Time is also counted
        in gradients, so that it means the same on any machine. "no_tolerances" is
        LevenbergMarquardt for runs that are to go on and on. Only the first two problems had a part
        in tuning.""",
        LARGE,
        {
            "LevenbergMarquardt": LEVENBERG_MARQUARDT,
            "no_tolerances": one_step(torchqn.LevenbergMarquardt, **NO_TOLERANCES),
            "torch": TORCH,
            "SSBroyden": SSBROYDEN,
            "StochasticGaussNewton": falling_rate(torchqn.StochasticGaussNewton, batch=256),
        },
        ("seconds", "gradients", "error", "peak GB"),
        median_time_to_goal,
        on_request=["no_tolerances"],
        only_on={"StochasticGaussNewton": ["poisson", "burgers"]},
    ),
    "stochastic_gauss_newton": Comparison(
        """StochasticGaussNewton beside Adam and SOAP in equal time, at rates that fall to zero.
        Ours has its default options, and each peer the best of four rates. SOAP needs
        pytorch-optimizer, and ijcnn1 TORCHQN_DATA. The last two problems had no part in tuning.""",
        {
            "stream": (streams.stream, Budget(seconds=8)),
            "noisy_stream": (partial(streams.stream, noise=0.1), Budget(seconds=8)),
            "poisson_5d": (streams.poisson_5d, Budget(seconds=16)),
            **(
                {"ijcnn1": (partial(streams.ijcnn, path=IJCNN), Budget(seconds=4))} if IJCNN else {}
            ),
            "diabetes": (streams.diabetes, Budget(seconds=2)),
            "image": (streams.image, Budget(seconds=4)),
            "relu_stream": (partial(streams.stream, activation=torch.nn.ReLU), Budget(seconds=4)),
            "heat_2d": (streams.heat_2d, Budget(seconds=4)),
        },
        {
            "StochasticGaussNewton": falling_rate(torchqn.StochasticGaussNewton),
            "Adam": at_four_rates(torch.optim.Adam),
            "SOAP": at_four_rates(soap),
        },
        ("seconds", "error", "error lower by"),
        packages={"SOAP": "pytorch_optimizer"},
    ),
    "operator_network": Comparison(
        """A physics-informed DeepONet in DeepXDE, in equal time of the processor.
        deepxde_problems.py describes it.""",
        {"antiderivative": (operator_network, Budget(seconds=30))},
        {
            "SSBroyden": in_deepxde(torchqn.SSBroyden, history_size=100),
            "LevenbergMarquardt": in_deepxde(torchqn.LevenbergMarquardt, max_iter=1),
            "torch": in_deepxde(torch.optim.LBFGS, **TORCH_OPTIONS),
        },
        ["error"],
    ),
    "classifier": Comparison(
        """A small network on scikit-learn's digits, by LevenbergMarquardt and LBFGS in equal time.
        The loss is the cross-entropy, with a weight decay of 1e-4.""",
        {"digits": (digits.shallow, Budget(seconds=10))},
        {
            "LevenbergMarquardt": one_step(torchqn.LevenbergMarquardt, weight_decay=1e-4),
            "LBFGS": one_step(torchqn.LBFGS, weight_decay=1e-4),
        },
        ["accuracy"],
    ),
    "time_to_loss": Comparison(
        """The evaluations and seconds in which LBFGS reaches the loss that torch's has after a
        fixed number of evaluations. Both have a history of 100. w8a needs TORCHQN_DATA.""",
        # The losses still fall steadily at these numbers. Later, the local minimum that a network
        # happens to approach decides the race, and on w8a torch stalls because it skips pairs with
        # s'y below 1e-10. The goal that cannot be reached makes torch stop at exactly its number.
        {
            "digits": (digits.deep, Budget(100, goal=-math.inf)),
            **({"w8a": (w8a, Budget(50, goal=-math.inf))} if W8A else {}),
            "burgers": (burgers.as_problem, Budget(300, goal=-math.inf)),
        },
        {
            "torch": TORCH,
            "LBFGS": one_step(torchqn.LBFGS),
            "bfloat16-history": one_step(torchqn.LBFGS, history_dtype=torch.bfloat16),
        },
        ("evaluations to the first's loss", "seconds", "speed-up of the median", "error"),
        same_loss,
        seeds=5,
        takes_device=True,
    ),
}


def main() -> None:
    name, remaining = measuring.choose(__doc__, COMPARISONS)
    comparison = COMPARISONS[name]
    parser = harness.command_line(comparison.about, device=comparison.takes_device, plots=False)
    add_arguments(parser, comparison)
    compare(comparison, parser.parse_args(remaining))


if __name__ == "__main__":
    harness.run(main)
