"""SSBroyden in limited memory beside L-BFGS, at equal evaluations and equal memory.

All have a history of 100, strong Wolfe searches, no tolerances, and the same closure and start. The
figures are medians over the seeds, of ratios taken seed by seed.
"""

import warnings
from collections.abc import Callable
from statistics import median

import torch

import measuring  # noqa: F401

# isort: split
import harness
import networks
import torchqn
from burgers import Burgers


def burgers(seed: int, device: networks.Device) -> networks.Problem:
    own = Burgers(seed, device)
    return networks.Problem([*own.model.parameters()], own.loss)


# With the number of evaluations.
PROBLEMS: dict[str, tuple[Callable[[int, networks.Device], networks.Problem], int]] = {
    "surface_fit": (networks.surface_fit, 1000),
    "burgers": (burgers, 3000),
    "autoencoder": (networks.autoencoder, 600),
    "classifier": (networks.classifier, 300),
    "poisson": (networks.poisson, 600),
    "normalised_fit": (networks.normalised_fit, 500),
    "relu_fit": (networks.relu_fit, 500),
    "attention_fit": (networks.attention_fit, 400),
    "relu_classifier": (networks.relu_classifier, 300),
    "convolutional_classifier": (networks.convolutional_classifier, 300),
    "quadratic": (networks.quadratic, 600),
    "chained_rosenbrock": (networks.chained_rosenbrock, 1200),
}
PEERS = {"torch": torch.optim.LBFGS, "LBFGS": torchqn.LBFGS}


def main() -> None:
    parser = harness.command_line(__doc__, plots=False)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=[*PROBLEMS])
    parser.add_argument("--peer", choices=PEERS, default="torch", help="torch's L-BFGS, or ours")
    parser.add_argument("--seeds", type=harness.count, default=3, help="starts for each problem")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "torchqn.*stopped with status")

    rows = []
    for name in arguments.problems:
        make, evaluations = PROBLEMS[name]
        warm_up = make(0, arguments.device)
        harness.trace_evaluations(torch.optim.SGD(warm_up.params, 0), warm_up.loss, steps=10)
        figures = []
        for seed in range(arguments.seeds):
            harness.progress(f"{name}, seed {seed}")
            peer, ours = (
                harness.trace_evaluations(
                    harness.without_tolerances(kind, problem.params, evaluations), problem.loss
                )
                for kind in (PEERS[arguments.peer], torchqn.SSBroyden)
                for problem in [make(seed, arguments.device)]
            )
            goal = peer.losses[-1]
            count, seconds = ours.cost_of(goal)
            sooner = peer.cost_of(goal)[1] / seconds
            figures.append(
                (goal, ours.losses[-1], goal / ours.losses[-1], len(peer.losses), count, sooner)
            )
        theirs, own, lower, taken, count, sooner = map(median, zip(*figures, strict=True))
        rows.append(
            (
                name,
                f"{taken:g} of {evaluations}",
                f"{theirs:.2g}",
                f"{own:.2g}",
                f"{lower:.3g}",
                count,
                f"{sooner:.1f}",
            )
        )
    header = (
        "problem",
        "peer's evaluations",
        "its loss",
        "our loss",
        "lower by",
        "evaluations to its loss",
        "sooner by",
    )
    harness.print_table(header, rows)


if __name__ == "__main__":
    harness.run(main)
