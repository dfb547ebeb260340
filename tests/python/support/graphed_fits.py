"""A small fit for the tests of torchqn.graphed."""

import torch
from torch.testing import assert_close

from problems import flat
from support import networks


class Fit:
    def __init__(self, device, *between, dtype=torch.float64):
        torch.manual_seed(0)
        self.model = networks.perceptron((2, 5, 1), *between).to(device, dtype)
        self.params = [*self.model.parameters()]
        self.x = torch.randn(40, 2).to(device, dtype)
        self.weight = 1.0
        self.calls = 0

    def __call__(self):
        self.calls += 1
        return self.weight * (self.model(self.x)[:, 0] - self.x.sin().sum(1)).square().mean()

    def values(self):
        return flat(self.params).cpu()


def assert_replay_is_right(replay, loss, params):
    expected = loss()
    gradients = torch.autograd.grad(expected, params)
    assert_close(replay().cpu(), expected.detach().cpu())
    assert_close(flat(own.grad for own in params).cpu(), flat(gradients).cpu())
