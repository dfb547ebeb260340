"""What a fit says of its own errors, and the table that shows it."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

_STRONG_CORRELATION = 0.5
_MOST_CORRELATIONS = 10


class FitStatistics(NamedTuple):
    covariance: Tensor
    degrees_of_freedom: int | None
    reduced_chi_square: float | None

    def table(self, names: Sequence[str], values: Sequence[float]) -> str:
        """The values with their errors, and the strong correlations."""
        lines = []
        if self.degrees_of_freedom is not None:
            lines.append(f"degrees of freedom: {self.degrees_of_freedom}")
        if self.reduced_chi_square is not None:
            lines.append(f"reduced chi-square: {self.reduced_chi_square:.6g}")
        errors = self.covariance.diagonal().sqrt().tolist()
        is_exact = not any(errors)
        width = max(map(len, names), default=0)
        for name, value, error in zip(names, values, errors, strict=True):
            spread = f"+/- {error:.3g}" if error or is_exact else "(fixed, or on its bound)"
            lines.append(f"  {name:<{width}}  {value:>13.7g} {spread}")
        if strong := self._strong_correlations():
            lines.append("strong correlations:")
            lines += [f"  {names[i]}, {names[j]}: {own:+.3f}" for own, i, j in strong]
        return "\n".join(lines)

    def _strong_correlations(self) -> list[tuple[float, int, int]]:
        errors = self.covariance.diagonal().sqrt()
        correlations = (self.covariance / errors / errors[:, None]).triu(1).cpu()
        pairs = (correlations.abs() >= _STRONG_CORRELATION).nonzero().tolist()
        found = [(correlations[i, j].item(), i, j) for i, j in pairs]
        return sorted(found, key=lambda own: -abs(own[0]))[:_MOST_CORRELATIONS]
