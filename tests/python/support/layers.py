"""Layers of every kind that has a fast Jacobian. Each maps [points, 6] to [points, 6]."""

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune

WIDTH = 6


class Formula(nn.Module):
    """A function of the input, and of parameters with these shapes."""

    def __init__(self, function, *shapes):
        super().__init__()
        self.function = function
        self.values = nn.ParameterList(0.3 + torch.randn(shape) / 2 for shape in shapes)

    def forward(self, x):
        return self.function(x, *self.values)


def formula(function, *shapes):
    return lambda: Formula(function, *shapes)


def linear():
    return nn.Linear(WIDTH, WIDTH)


def disturbed(layer):
    """A scale of 1 and a shift of 0 would hide a mistake."""
    for own in [*layer.parameters(), *layer.buffers()]:
        if own.is_floating_point():
            own.data += torch.rand(own.shape)
    return layer


def on_images(make, *shape):
    """A layer that takes images of this shape, between two products that are not trained."""

    def wrapped():
        layer = make()
        size = layer(torch.zeros(2, *shape))[0].numel()
        ends = nn.Linear(WIDTH, torch.Size(shape).numel()), nn.Linear(size, WIDTH)
        before, after = (own.requires_grad_(False) for own in ends)
        return nn.Sequential(before, nn.Unflatten(1, shape), layer, nn.Flatten(), after)

    return wrapped


def labels(x):
    return torch.arange(len(x), device=x.device) ** 2 // 3 % 4


SQUARE = (WIDTH, WIDTH)
COMPUTED_WEIGHTS = {
    "linear": linear,
    "weight norm": lambda: parametrizations.weight_norm(linear()),
    "spectral norm": lambda: parametrizations.spectral_norm(linear()).eval(),
    "orthogonal": lambda: parametrizations.orthogonal(linear(), orthogonal_map="cayley"),
    "pruned": lambda: prune.random_unstructured(linear(), "weight", 0.5),
    "a multiple": formula(lambda x, w: x @ (1.5 * w), SQUARE),
    "triangular": formula(lambda x, w: x @ w.tril(), SQUARE),
    "positive": formula(lambda x, w: functional.linear(x, functional.softplus(w) / 4), SQUARE),
    "scaled rows": formula(lambda x, s, w: functional.linear(x, s.exp() * w), (WIDTH, 1), SQUARE),
    "symmetric": formula(lambda x, w: x @ (w + w.T), SQUARE),
    "low rank": formula(
        lambda x, a, b: x @ (a @ b + torch.eye(WIDTH).to(x)), (WIDTH, 2), (2, WIDTH)
    ),
    "part of a vector": formula(lambda x, p: x @ p[:36].view(SQUARE) + p[36:], (42,)),
    "one of a stack": formula(lambda x, w: (x @ w[0]).sin() @ w[1], (2, *SQUARE)),
    "chosen rows": formula(
        lambda x, w: x @ w[torch.arange(WIDTH, device=x.device) + 2], (9, WIDTH)
    ),
    "joined": formula(lambda x, a, b: x @ torch.cat([a, b]), (2, WIDTH), (4, WIDTH)),
    "tied": formula(lambda x, w: (x @ w).sin() @ w.T, SQUARE),
    "complex": formula(
        lambda x, w: ((x + 1j * x.cos()) @ torch.view_as_complex(w)).imag, (*SQUARE, 2)
    ),
}
BROADCAST = {
    "scale": formula(lambda x, s: s * x, (WIDTH,)),
    "scalar": formula(lambda x, s: x / (2 + s.square()), ()),
    "unsqueezed shift": formula(lambda x, b: x - b.unsqueeze(0), (WIDTH,)),
    "expanded shift": formula(lambda x, b: x + b.expand_as(x), (WIDTH,)),
    "gate": formula(lambda x, g: torch.lerp(x, x.sin(), g.sigmoid()), (WIDTH,)),
    "exponent": formula(lambda x, p: (2 + x.sin()) ** p, (WIDTH,)),
    "choice": formula(lambda x, b: torch.where(x > 0, x, b) + x, (WIDTH,)),
    "addcmul": formula(lambda x, b, s: torch.addcmul(b, s, x), (WIDTH,), (1, WIDTH)),
    "centres": formula(lambda x, c: (x[:, None] - c).square().mean(2).neg().exp(), SQUARE),
    "prelu": lambda: nn.PReLU(WIDTH),
}
PRODUCTS = {
    "einsum": formula(lambda x, w: torch.einsum("pi,oi->po", x, w), SQUARE),
    "heads": formula(
        lambda x, w: torch.einsum("phi,hio->pho", x.view(-1, 2, 3), w).flatten(1), (2, 3, 3)
    ),
    "bmm": formula(lambda x, w: x[:, None].bmm(w.expand(len(x), -1, -1))[:, 0], SQUARE),
    "from the left": formula(lambda x, w: (w @ x[..., None])[..., 0], SQUARE),
    "a vector": formula(lambda x, v: x * (x @ v)[:, None], (WIDTH,)),
    "pooled tokens": formula(lambda x, w: (x.view(-1, 3, 2) @ w).sin().mean(1), (2, WIDTH)),
}
NORMALISATIONS = {
    "layer norm": lambda: disturbed(nn.LayerNorm(WIDTH)),
    "layer norm of images": on_images(lambda: disturbed(nn.LayerNorm((2, 3))), 2, 2, 3),
    "rms norm": lambda: disturbed(nn.RMSNorm(WIDTH)),
    "group norm": on_images(lambda: disturbed(nn.GroupNorm(2, 4)), 4, 3),
    "batch norm in eval mode": on_images(lambda: disturbed(nn.BatchNorm1d(2)).eval(), 2, 3),
}
LOOKUPS = {
    "embedding": formula(lambda x, t: x * functional.embedding(labels(x), t, 1) + x, (4, WIDTH)),
    "indexing": formula(lambda x, t: x * t[labels(x) - 2], (4, WIDTH)),
    "index_select": formula(lambda x, t: x + t.index_select(0, labels(x)), (4, WIDTH)),
}
CONVOLUTIONS = {
    "1d": on_images(lambda: nn.Conv1d(2, 3, 3, stride=2, padding=1), 2, 8),
    "dilated groups": on_images(lambda: nn.Conv1d(4, 6, 2, dilation=2, groups=2), 4, 5),
    "circular": on_images(lambda: nn.Conv1d(2, 2, 3, padding=1, padding_mode="circular"), 2, 4),
    "2d": on_images(lambda: nn.Conv2d(2, 3, (2, 3), (1, 2), (1, 0), (2, 1)), 2, 3, 6),
    "3d": on_images(lambda: nn.Conv3d(1, 2, 2, bias=False), 1, 3, 2, 3),
    "transposed": on_images(lambda: nn.ConvTranspose1d(2, 3, 3, 2, 1, 1), 2, 3),
    "transposed groups": on_images(
        lambda: nn.ConvTranspose2d(4, 2, 2, groups=2, dilation=2), 4, 2, 2
    ),
    "normed kernel": on_images(lambda: parametrizations.weight_norm(nn.Conv1d(2, 3, 2)), 2, 4),
}
LAYERS = {**COMPUTED_WEIGHTS, **BROADCAST, **PRODUCTS, **NORMALISATIONS, **LOOKUPS, **CONVOLUTIONS}


def network_of(names, outputs=1):
    hidden = (own for name in names for own in (LAYERS[name](), nn.Tanh()))
    return nn.Sequential(nn.Linear(2, WIDTH), nn.Tanh(), *hidden, nn.Linear(WIDTH, outputs))


def trained(network):
    return [own for own in network.parameters() if own.requires_grad]
