"""Gauss-Newton steps from a dense Jacobian, to compare LevenbergMarquardt's with."""

import torch
from torch.testing import assert_close

import torchqn
from problems import flat
from support import equations


def dense_jacobian(params, residuals):
    """The residuals' values and their Jacobian, from one backward pass for each row."""
    values = torch.cat([own.flatten() for own in residuals()])
    rows = [
        torch.autograd.grad(own, params, retain_graph=True, materialize_grads=True)
        for own in values
    ]
    return values.detach(), torch.stack([flat(row) for row in rows])


def dense_step(params, residuals, dual=False):
    """The textbook's step at a damping of 1% of the trace. The dual form suits few residuals."""
    values, jacobian = dense_jacobian(params, residuals)
    matrix = jacobian @ jacobian.T if dual else jacobian.T @ jacobian
    matrix.diagonal().add_(0.01 * matrix.trace())
    if dual:
        return -jacobian.T @ torch.linalg.solve(matrix, values)
    return -torch.linalg.solve(matrix, jacobian.T @ values)


def check(params, residuals, loss=None):
    """Compares a short step with the dense one, and returns how the Jacobian was found."""
    params = list(params)
    expected, start = dense_step(params, residuals), flat(params)
    lr = min(0.01, 1e-3 / expected.norm().item())
    optimizer = torchqn.LevenbergMarquardt(
        params, lr, max_iter=1, initial_damping=0.01, scaling=False
    )
    optimizer.step(loss or (lambda: sum(own.square().sum() for own in residuals())))
    assert_close((flat(params) - start) / lr, expected, rtol=0, atol=1e-9 * expected.norm().item())
    return optimizer.jacobian_methods()


def derivative(values, points):
    return torch.cat(equations.derivatives(values, points), 1)


class OwnProduct(torch.autograd.Function):
    """A linear layer that no rule can see into."""

    @staticmethod
    def forward(context, x, weight):
        context.save_for_backward(x, weight)
        return x @ weight.T

    @staticmethod
    def backward(context, gradient):
        x, weight = context.saved_tensors
        return gradient @ weight, gradient.T @ x
