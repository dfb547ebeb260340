"""Saves an untrained TorchScript model for examples/cpp/torchscript.cpp to train."""

from pathlib import Path

import torch

from support import harness, networks


def main() -> None:
    parser = harness.command_line(__doc__, device=False, plots=False)
    parser.add_argument("file", type=Path, help="where to save the model")
    path = parser.parse_args().file
    torch.manual_seed(0)
    torch.jit.script(networks.perceptron((1, 16, 16, 1), glorot=True)).save(str(path))
    print(f"Saved {path}")


if __name__ == "__main__":
    harness.run(main)
