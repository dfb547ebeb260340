"""StochasticMLBFGS at several rates beside SGD with momentum, on five small models.

Four classify scikit-learn's digits, and one fits a smooth function of five inputs. Each trains in
batches of 32 at a constant rate. The figure is the error on a quarter of the data that training
does not see: the share of wrong labels, or of unexplained variance. The worst seed is in brackets.
"""

import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

import measuring  # noqa: F401

# isort: split
import torchqn
from support import harness, networks


def convolutional(*normalization: nn.Module) -> nn.Module:
    return nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)),
        nn.Conv2d(1, 8, 3),
        *normalization,
        nn.ReLU(),
        nn.Conv2d(8, 16, 3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )


MODELS: dict[str, Callable[[], nn.Module]] = {
    "convolutional": convolutional,
    "with batch norm": lambda: convolutional(nn.BatchNorm2d(8)),
    "perceptron": lambda: networks.perceptron((64, 64, 64, 10)),
    "linear": lambda: nn.Linear(64, 10),
    "regression": lambda: networks.perceptron((5, 32, 32, 1)),
}


def examples(name: str) -> tuple[Tensor, Tensor]:
    from sklearn.datasets import load_digits

    if name == "regression":
        x = torch.randn(1800, 5)
        return x, (x[:, :1] * x[:, 1:2]).sin() + x[:, 2:].mean(1, keepdim=True).square()
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    return images.float() / 16, labels


def error_of(
    name: str, method: Callable[..., torch.optim.Optimizer], seed: int, epochs: int
) -> float:
    torch.manual_seed(seed)
    (x, y), model = examples(name), MODELS[name]()
    unseen, seen = torch.randperm(len(x)).tensor_split([450])
    loss = functional.mse_loss if y.is_floating_point() else functional.cross_entropy
    optimizer = method(model.parameters())
    for _ in range(epochs):
        for batch in seen[torch.randperm(len(seen))][: 42 * 32].split(32):
            optimizer.zero_grad()
            loss(model(x[batch]), y[batch]).backward()  # type: ignore[no-untyped-call]
            optimizer.step()
    outputs, y = model.eval()(x[unseen]).detach(), y[unseen]
    if y.is_floating_point():
        return float((loss(outputs, y) / y.var()).nan_to_num(1).clamp_max(1))
    return float((outputs.argmax(1) != y).float().mean())


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("--rates", nargs="+", type=float, default=[0.003, 0.01, 0.03])
    parser.add_argument("--seeds", type=harness.count, default=5)
    parser.add_argument("--epochs", type=harness.count, default=15)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "torchqn")
    methods: dict[str, Callable[..., torch.optim.Optimizer]] = {
        f"lr={rate}": partial(torchqn.StochasticMLBFGS, lr=rate) for rate in arguments.rates
    }
    methods["SGD, lr=0.03"] = partial(torch.optim.SGD, lr=0.03, momentum=0.9)

    def cell(name: str, method: Callable[..., torch.optim.Optimizer]) -> str:
        errors = (error_of(name, method, seed, arguments.epochs) for seed in range(arguments.seeds))
        return harness.median_and_worst(errors, ".1%")

    rows = [(name, *(cell(name, own) for own in methods.values())) for name in MODELS]
    harness.print_table(("model", *methods), rows)


if __name__ == "__main__":
    harness.run(main)
