"""The layers for which cuDNN, oneDNN or CUDA make other nodes, or round more coarsely."""

import re
import warnings

import pytest
import torch
from torch import nn

import fused_layers
import torchqn
from dense_steps import check, dense_step, derivative
from layers import disturbed, trained
from problems import flat, train


@pytest.fixture(autouse=True, scope="module")
def _stand_ins():
    with fused_layers.on_the_cpu():
        yield


class CudnnBatchNorm(nn.BatchNorm1d):
    """What BatchNorm1d calls on a GPU."""

    def forward(self, x):
        statistics = self.running_mean, self.running_var
        return torch.cudnn_batch_norm(
            x, self.weight, self.bias, *statistics, self.training, 0, self.eps
        )[0]


@pytest.mark.usefixtures("in_float64")
@pytest.mark.parametrize("kind", [nn.BatchNorm1d, CudnnBatchNorm])
@pytest.mark.parametrize("mode", ["training", "eval", "eval, under a derivative"])
def test_batch_norm(kind, mode, device):
    layers = nn.Linear(2, 12), nn.Unflatten(1, (3, 4)), disturbed(kind(3)), nn.Tanh()
    net = nn.Sequential(*layers, nn.Flatten(), nn.Linear(12, 1)).to(device)
    net.train(mode == "training")
    x = torch.randn(20, 2).to(device).requires_grad_()
    methods = check(
        net.parameters(), lambda: [(derivative(net(x), x) if "derivative" in mode else net(x)) - 1]
    )
    # In training the layer mixes the points, which is slow for the weights before it.
    assert set(methods[2 if mode == "training" else 0 :]) - {"unused"} == {"one_pass"}


def fused_step(cell, x, state):
    """What the cell calls on a GPU."""
    is_lstm = isinstance(cell, nn.LSTMCell)
    step = torch.ops.aten._thnn_fused_lstm_cell if is_lstm else torch.ops.aten._thnn_fused_gru_cell
    products = x @ cell.weight_ih.T, state[0] @ cell.weight_hh.T
    return step(*products, state[-1], cell.bias_ih, cell.bias_hh)[:-1]


@pytest.mark.usefixtures("in_float64")
@pytest.mark.parametrize(
    ("kind", "frozen"), [(nn.LSTMCell, None), (nn.LSTMCell, "weight_ih"), (nn.GRUCell, None)]
)
def test_a_fused_cell_takes_the_fast_way(kind, frozen, device):
    cell, x = kind(2, 5).to(device), torch.randn(3, 12, 2).to(device)
    if frozen:
        getattr(cell, frozen).requires_grad_(False)

    def residuals():
        state = [x.new_zeros(12, 5)] * 2
        for own in x:
            state = fused_step(cell, own, state)
        return [state[0].sum(1) - 1]

    assert set(check(trained(cell), residuals)) == {"one_pass"}


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNN])
def test_a_recurrent_layer_is_fast_or_the_warning_says_what_makes_it_so(kind, device, monkeypatch):
    layer, x = kind(4, 16).to(device), torch.randn(3, 300, 4).to(device)

    def step():
        optimizer = torchqn.LevenbergMarquardt(layer.parameters(), max_iter=1)
        first = optimizer.step(lambda: layer(x)[0][-1].sum(1) - x[0, :, 0])
        assert optimizer.report.loss < first
        return set(optimizer.jacobian_methods())

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        methods = step()
    if methods != {"one_pass"}:
        advice = re.search(r"Set (\S+) = False", " ".join(str(own.message) for own in caught))
        monkeypatch.setattr(advice[1], False)
        assert step() == {"one_pass"}


def convolutional_network(device):
    layers = nn.Conv2d(8, 16, 3), nn.Tanh(), nn.Conv2d(16, 16, 3), nn.Tanh(), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(64, 1)).to(device), torch.randn(24, 8, 6, 6).to(device)


def test_convolutions_take_the_fast_way_though_cudnn_rounds_them_to_tf32(device):
    net, x = convolutional_network(device)
    params = trained(net)
    expected, start = dense_step(params, lambda: [net(x) - 1], dual=True), flat(params)
    optimizer = torchqn.LevenbergMarquardt(params, max_iter=1, initial_damping=0.01, corrections=0)
    optimizer.step(lambda: net(x) - 1)
    assert set(optimizer.jacobian_methods()) == {"one_pass"}
    rounding = torch.finfo(torch.float16).eps
    assert (flat(params) - start - expected).norm() < 4 * rounding * expected.norm()


@pytest.mark.parametrize("network", ["convolutional", "batch norm", "recurrent"])
def test_hessian_products_go_through_them(network, device):
    net, x = convolutional_network(device)
    if network == "batch norm":
        net.insert(1, nn.BatchNorm2d(16).to(device))
    elif network == "recurrent":
        net, x = nn.GRU(2, 4).to(device), torch.randn(3, 5, 2).to(device)

    def loss():
        outputs = net(x)[0] if network == "recurrent" else net(x)
        return (outputs - 0.5).square().mean()

    first = loss().item()
    options = {"pairs": "hvp", "hvp": "autograd", "sampling": "krylov", "history_size": 3}
    report = train(torchqn.SampledLSR1(net.parameters(), max_iter=8, **options), loss, 1)
    assert report.hvps > 0
    assert report.loss < first / 5
