"""SSBroyden beside L-BFGS, at equal evaluations, by the loss and by the error on unseen points.

All have a history of 100, strong Wolfe searches, no tolerances, and the same closure and start.
Losses and errors are the median over the seeds, with the worst seed in brackets. Ratios are taken
seed by seed, and their medians are shown.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median

import torch

import measuring  # noqa: F401

# isort: split
import torchqn
from burgers import Burgers
from support import equations, harness, networks

Method = Callable[..., torch.optim.Optimizer]


def burgers(seed: int, device: networks.Device = "cpu", **sizes: int) -> networks.Problem:
    own = Burgers(seed, device, **sizes)
    return networks.Problem([*own.model.parameters()], own.loss, own.error)


# With the number of evaluations.
PROBLEMS: dict[str, tuple[Callable[[int, networks.Device], networks.Problem], int]] = {
    "poisson": (equations.poisson, 1000),
    "narrow_poisson": (partial(equations.poisson, width=24), 1000),
    "burgers": (burgers, 3000),
    "poisson_1d": (equations.poisson_1d, 600),
    "helmholtz": (equations.helmholtz, 800),
    "oscillator": (equations.oscillator, 800),
    "inverse_heat": (equations.inverse_heat, 600),
    "kovasznay": (equations.kovasznay, 600),
    "stationary_reaction": (equations.stationary_reaction, 800),
    "surface_fit": (networks.surface_fit, 1000),
    "faint_fit": (networks.faint_fit, 600),
    "normalised_fit": (networks.normalised_fit, 500),
    "relu_fit": (networks.relu_fit, 500),
    "attention_fit": (networks.attention_fit, 400),
    "autoencoder": (networks.autoencoder, 600),
    "classifier": (networks.classifier, 300),
    "relu_classifier": (networks.relu_classifier, 300),
    "convolutional_classifier": (networks.convolutional_classifier, 300),
    "quadratic": (networks.quadratic, 600),
    "chained_rosenbrock": (networks.chained_rosenbrock, 1200),
}
PEERS: dict[str, Method] = {
    "torch": torch.optim.LBFGS,
    "LBFGS": torchqn.LBFGS,
}
METHODS: dict[str, Method] = {
    "limited": partial(torchqn.SSBroyden, history_size=100),
    "dense": torchqn.SSBroyden,
    "BFGS": torchqn.BFGS,
    "textbook-BFGS": partial(torchqn.BFGS, shrink=False),
    "NAQ": torchqn.NAQ,
    "self-scaled-BFGS": partial(torchqn.BFGS, self_scaling=True),
}


@dataclass
class Run:
    trace: harness.Trace
    error: float

    @property
    def loss(self) -> float:
        return self.trace.losses[-1]


def train(method: Method, problem: networks.Problem, evaluations: int) -> Run:
    optimizer = harness.without_tolerances(method, problem.params, evaluations)
    return Run(harness.trace_evaluations(optimizer, problem.loss), problem.error())


def comparison(peers: list[Run], ours: list[Run]) -> dict[str, str]:
    pairs = list(zip(peers, ours, strict=True))
    sooner = [
        peer.trace.cost_of(peer.loss)[1] / own.trace.cost_of(peer.loss)[1] for peer, own in pairs
    ]
    return {
        "peer's loss": harness.median_and_worst(run.loss for run in peers),
        "our loss": harness.median_and_worst(run.loss for run in ours),
        "peer's error": harness.median_and_worst(run.error for run in peers),
        "our error": harness.median_and_worst(run.error for run in ours),
        "loss lower by": f"{median(peer.loss / own.loss for peer, own in pairs):.3g}",
        "error lower by": f"{median(peer.error / own.error for peer, own in pairs):.3g}",
        "seeds with a lower error": str(sum(own.error < peer.error for peer, own in pairs)),
        "peer's loss sooner by": f"{median(sooner):.1f}",
    }


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--peer", choices=PEERS, default="torch", help="torch's L-BFGS, or ours")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["limited"], help="ours")
    parser.add_argument("--seeds", type=harness.count, default=3, help="starts for each problem")
    parser.add_argument("--first-seed", type=int, default=0, help="the others follow it")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)

    rows = []
    for name in arguments.problems:
        make, evaluations = PROBLEMS[name]
        warm_up = make(0, arguments.device)
        harness.trace_evaluations(torch.optim.SGD(warm_up.params, 0), warm_up.loss, steps=10)
        runs: dict[str, list[Run]] = {label: [] for label in (arguments.peer, *arguments.methods)}
        for seed in seeds:
            harness.progress(f"{name}, seed {seed}")
            for label, own in runs.items():
                method = (PEERS | METHODS)[label]
                own.append(train(method, make(seed, arguments.device), evaluations))
        rows += [
            {"problem": name, "method": label, **comparison(runs[arguments.peer], runs[label])}
            for label in arguments.methods
        ]
    harness.print_table([*rows[0]], [[*row.values()] for row in rows])


if __name__ == "__main__":
    harness.run(main)
