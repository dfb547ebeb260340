"""What SSBroyden needs of every back end in float32, for the tests of each."""

from statistics import median

import torch

import torchqn


def clustered_curvatures(size, device):
    """Eight distinct curvatures, so that little of each gradient is outside the basis."""
    curvatures = torch.logspace(0, 4, 8).repeat_interleave(size // 8).to(device)
    x = torch.randn(size).to(device).requires_grad_()
    return x, lambda: (curvatures * x**2 / 2 + x**4 / 4).sum()


def assert_exact_basis_products(size, device):
    x, loss = clustered_curvatures(size, device)
    optimizer = torchqn.SSBroyden([x], history_size=10, max_iter=12)
    optimizer.step(loss)
    state = optimizer.state_dict()["state"][0]
    count = state["basis_size"] - state["has_pending_row"]
    (gradient,) = torch.autograd.grad(loss(), x)
    vectors = torch.cat([state["basis"][:count], gradient.cpu()[None]]).double()
    lengths = vectors.norm(dim=1)
    errors = state["gram"][: count + 1, : count + 1] - vectors @ vectors.T
    assert count > 10
    assert (errors / lengths.outer(lengths)).abs().max() < 1e-13


def assert_ssbroyden_resolves_clustered_curvatures(device):
    """A regression limit. Sums in float64 end near 1e-28, and sums in float32 near 1e-16."""

    def final_loss():
        x, loss = clustered_curvatures(800, device)
        optimizer = torchqn.SSBroyden(
            [x], history_size=100, max_iter=250, tolerance_grad=0, tolerance_change=0
        )
        optimizer.step(loss)
        return optimizer.report.loss

    assert median(final_loss() for _ in range(7)) < 1e-22
