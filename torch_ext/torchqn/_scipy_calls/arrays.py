"""Between tensors and NumPy's arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def from_numpy(values: Any) -> Tensor:
    # A copy, since torch takes neither negative strides nor memory that is read-only.
    array = np.array(values)
    return torch.from_numpy(array if array.dtype.kind in "fc" else array.astype(float))


class InverseHessian:
    """The ``hess_inv`` of our limited-memory classes. ``hess_inv @ v`` multiplies by it."""

    # Pickles name a class by its module, and must not depend on a private one.
    __module__ = "torchqn.scipy"

    def __init__(self, product: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._product = product
        self._dtype = x.dtype
        self.shape = (x.numel(), x.numel())

    def __call__(self, vectors: Any) -> Any:
        """Its product with a vector, or with each column of a matrix."""
        columns = from_numpy(vectors).to(self._dtype)
        if columns.dim() != 2 or columns.numel() == self.shape[0]:
            return self._product(columns).numpy()
        return torch.stack([self._product(column) for column in columns.T], 1).numpy()

    dot = matvec = __matmul__ = __call__

    def todense(self) -> Any:
        """The whole matrix, as an array."""
        return self(torch.eye(self.shape[0], device="cpu").numpy())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return self.todense().astype(dtype or float)

    def __getitem__(self, index: Any) -> Any:
        return self.todense()[index]
