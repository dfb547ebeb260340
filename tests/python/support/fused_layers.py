"""CPU kernels for operators that torch has only on CUDA, so that their nodes occur without a GPU.

Autograd's nodes and formulas are torch's own. Only the arithmetic stands in for cuDNN's.
"""

from contextlib import contextmanager

import torch

aten = torch.ops.aten


def cudnn_batch_norm(x, scale, shift, mean, variance, training, momentum, epsilon):
    results = aten.native_batch_norm(x, scale, shift, mean, variance, training, momentum, epsilon)
    return *results, x.new_empty(0, dtype=torch.uint8)


def cudnn_batch_norm_backward(x, gradient, scale, mean, variance, *saved):
    batch_mean, inverse_deviation, epsilon, _ = saved
    statistics = mean, variance, batch_mean, inverse_deviation
    return aten.native_batch_norm_backward(
        gradient, x, scale, *statistics, True, epsilon, [True] * 3
    )


def shifted(gates, bias):
    return gates if bias is None else gates + bias


def lstm_cell(of_input, of_state, cell, input_bias=None, state_bias=None):
    gates = shifted(of_input, input_bias) + shifted(of_state, state_bias)
    keep, forget, candidate, show = gates.chunk(4, 1)
    cell = forget.sigmoid() * cell + keep.sigmoid() * candidate.tanh()
    return show.sigmoid() * cell.tanh(), cell, gates


def lstm_cell_backward(of_state, of_cell, cell, next_cell, gates, has_bias):
    zeros, bias = torch.zeros_like(gates), gates.new_zeros(gates.shape[1])
    found = aten._thnn_differentiable_lstm_cell_backward(
        of_state, of_cell, gates, zeros, bias, bias, cell, next_cell
    )
    return found[0], found[2], found[3]


def gru_cell(of_input, of_state, state, input_bias=None, state_bias=None):
    parts = shifted(of_input, input_bias), shifted(of_state, state_bias)
    (reset, update, new), (own_reset, own_update, own_new) = (own.chunk(3, 1) for own in parts)
    candidate = (new + (reset + own_reset).sigmoid() * own_new).tanh()
    return candidate.lerp(state, (update + own_update).sigmoid()), torch.cat([*parts, state], 1)


def gru_cell_backward(gradient, saved, has_bias):
    width = gradient.shape[1]
    bias = saved.new_zeros(3 * width)
    return aten._thnn_differentiable_gru_cell_backward(
        gradient, *saved.split([3 * width, 3 * width, width], 1), bias, bias
    )


KERNELS = {
    "cudnn_batch_norm": cudnn_batch_norm,
    "cudnn_batch_norm_backward": cudnn_batch_norm_backward,
    "_thnn_fused_lstm_cell": lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": lstm_cell_backward,
    "_thnn_fused_gru_cell": gru_cell,
    "_thnn_fused_gru_cell_backward": gru_cell_backward,
}


@contextmanager
def on_the_cpu():
    with torch.library._scoped_library("aten", "IMPL") as library:
        for name, kernel in KERNELS.items():
            library.impl(name, kernel, "CPU")
        yield
