"""Statistical models with simulated data. Each function has the fits in its first dimension."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch import distributions as laws
from torch.nn import functional


def hessian_errors(loss, x):
    return torch.autograd.functional.hessian(loss, x).inverse().diag().sqrt()


@dataclass
class Likelihood:
    truth: tuple[float, ...]
    # From the values and a feature of each point to the distribution of the data.
    law: Callable[[list[Tensor], Tensor], laws.Distribution]

    def simulate(self, fits, points):
        x = torch.randn(fits, points, dtype=torch.float64)
        return x, self.law(self.starts(fits)[:, :, None].unbind(1), x).sample().double()

    def starts(self, fits):
        return torch.tensor(self.truth, dtype=torch.float64).repeat(fits, 1)

    def terms(self, p, x, y):
        return -self.law(p[:, :, None].unbind(1), x).log_prob(y)

    def loss(self, p, x, y):
        return self.terms(p, x, y).sum(1)


def mixture(p, x):
    shares = torch.stack([p[0] + 0 * x, 0 * x], -1)
    means = torch.stack([p[1] + 0 * x, p[2] + 0 * x], -1)
    normals = laws.Normal(means, p[3].exp()[..., None])
    return laws.MixtureSameFamily(laws.Categorical(logits=shares), normals)


def line(p, x):
    return p[0] + p[1] * x


def ordinal(p, x):
    below = torch.stack([(own - p[0] * x).sigmoid() for own in (p[1], p[1] + p[2].exp())], -1)
    return laws.Categorical(functional.pad(functional.pad(below, (1, 0)), (0, 1), value=1).diff())


LIKELIHOODS = {
    "learned variance": Likelihood((1, 2, -1), lambda p, x: laws.Normal(line(p, x), p[2].exp())),
    "growing variance": Likelihood(
        (0, 0.4, 1), lambda p, x: laws.Normal(p[2] * x, line(p, x).exp())
    ),
    "negative binomial": Likelihood(
        (1, 0.4, 1), lambda p, x: laws.NegativeBinomial(p[2].exp(), logits=line(p, x) - p[2] + 1)
    ),
    "mixture": Likelihood((0.3, -2, 2, 0), mixture),
    "logistic": Likelihood((0.3, 0.8), lambda p, x: laws.Bernoulli(logits=line(p, x))),
    "probit": Likelihood((0.2, 0.5), lambda p, x: laws.Bernoulli(torch.special.ndtr(line(p, x)))),
    "binomial": Likelihood((0.3, 0.8), lambda p, x: laws.Binomial(9, logits=line(p, x))),
    "Poisson": Likelihood((1, 0.5), lambda p, x: laws.Poisson(line(p, x).exp())),
    "counts of a peak": Likelihood(
        (3, 0.2, 1), lambda p, x: laws.Poisson((p[0] - (x - p[1]) ** 2).exp() + p[2].exp())
    ),
    "exponential": Likelihood((0, 0.5), lambda p, x: laws.Exponential(line(p, x).exp())),
    "geometric": Likelihood((-1, 0.4), lambda p, x: laws.Geometric(logits=line(p, x))),
    "gamma": Likelihood((0, 0.5, 1), lambda p, x: laws.Gamma(p[2].exp(), line(p, x).exp())),
    "Weibull": Likelihood((0, 0.5, 0.4), lambda p, x: laws.Weibull(line(p, x).exp(), p[2].exp())),
    "log-normal": Likelihood((0, 0.5, -1), lambda p, x: laws.LogNormal(line(p, x), p[2].exp())),
    "beta": Likelihood((1, 0.3, 1), lambda p, x: laws.Beta(line(p, x).exp(), p[2].exp())),
    "Student": Likelihood((1, 2, 0), lambda p, x: laws.StudentT(4, line(p, x), p[2].exp())),
    "Cauchy": Likelihood((1, 2, 0), lambda p, x: laws.Cauchy(line(p, x), p[2].exp())),
    "Gumbel": Likelihood((1, 2, 0), lambda p, x: laws.Gumbel(line(p, x), p[2].exp())),
    "three classes": Likelihood(
        (0.3, 0.8, -0.5),
        lambda p, x: laws.Categorical(logits=torch.stack([0 * x, line(p, x), p[2] * x], -1)),
    ),
    "ordinal": Likelihood((0.8, -0.5, 0.3), ordinal),
}


def survivors(fits, subjects, truth):
    """The features of subjects under Cox's model, from the last to die to the first."""
    x = torch.randn(fits, subjects, len(truth), dtype=torch.float64)
    order = laws.Exponential((x @ truth).exp()).sample().argsort(1, descending=True)
    return x.take_along_dim(order[:, :, None], 1)


def cox(p, x):
    z = (x * p[..., None, :]).sum(-1)
    return (z.logcumsumexp(-1) - z).sum(-1)
