"""Quasi-Newton optimizers for PyTorch."""

from . import _extension
from ._extension import cmake_prefix_path
from ._dense import BFGS, Newton, SSBroyden
from ._first_order import GradientDescent, NonlinearCG
from ._minimize import OptimizeResult, minimize
from ._naq import NAQ
from ._sampled import SampledLBFGS, SampledLSR1
from ._trust_region import LSR1, SR1
from ._lbfgs import LBFGS, MLBFGS, StochasticMLBFGS
from ._optimizer import Optimizer
from ._report import Report, Spectrum, Status

__version__: str = _extension.native.build_info()[0]

__all__ = [
    "BFGS",
    "Newton",
    "SSBroyden",
    "GradientDescent",
    "NonlinearCG",
    "OptimizeResult",
    "minimize",
    "NAQ",
    "SampledLBFGS",
    "SampledLSR1",
    "LSR1",
    "SR1",
    "LBFGS",
    "MLBFGS",
    "Optimizer",
    "Report",
    "Spectrum",
    "Status",
    "StochasticMLBFGS",
    "cmake_prefix_path",
]

# Pickles name a class by its module, and must not depend on the private ones.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
