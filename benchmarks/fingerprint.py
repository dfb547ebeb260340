"""A digest of each optimizer's iterates and saved state on a seeded network.

A change that is meant to alter no result prints the same table before and after, on one machine.
"""

import hashlib
import warnings
from collections.abc import Callable
from functools import partial

import torch

import measuring  # noqa: F401

# isort: split
import torchqn
from support import harness, networks


def fingerprint(make: Callable[..., torchqn.Optimizer], dtype: torch.dtype) -> str:
    torch.manual_seed(0)
    model = networks.perceptron((3, 8, 8, 1), glorot=True).to(dtype)
    inputs = torch.randn(64, 3, dtype=dtype)
    optimizer = make(model.parameters())
    digest = hashlib.sha256()

    def add_parameters(_: torchqn.Report) -> None:
        for param in model.parameters():
            digest.update(param.detach().numpy().tobytes())

    optimizer.callback = add_parameters
    for _ in range(3 if "max_iter" in optimizer.defaults else 150):
        optimizer.step(lambda: (model(inputs)[:, 0] - inputs.sin().sum(1)).square().mean())
    for fields in optimizer.state_dict()["state"].values():
        for name, value in sorted(fields.items()):
            plain = value.tolist() if isinstance(value, torch.Tensor) else value
            digest.update(repr((name, plain)).encode())
    return digest.hexdigest()[:12]


def main() -> None:
    harness.command_line(__doc__, device=False, plots=False).parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    methods = {
        name: kind
        for name in sorted(torchqn.__all__)
        if isinstance(kind := getattr(torchqn, name), type) and torchqn.Optimizer in kind.mro()[1:]
    }
    methods["LBFGS, bounds"] = partial(torchqn.LBFGS, bounds=(-0.5, 0.5))
    rows = [
        (name, fingerprint(make, torch.float32), fingerprint(make, torch.float64))
        for name, make in methods.items()
    ]
    harness.print_table(("optimizer", "float32", "float64"), rows)


if __name__ == "__main__":
    harness.run(main)
