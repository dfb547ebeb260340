"""Quasi-Newton optimizers for PyTorch."""

from . import _extension
from ._dense import BFGS, Newton, SSBroyden
from ._extension import cmake_prefix_path
from ._first_order import GradientDescent, NonlinearCG
from ._lbfgs import LBFGS, MLBFGS, StochasticMLBFGS
from ._minimize import OptimizeResult, minimize
from ._naq import NAQ
from ._optimizer import Optimizer
from ._report import Report, Spectrum, Status
from ._sampled import SampledLBFGS, SampledLSR1
from ._trust_region import LSR1, SR1

__version__: str = _extension.native.build_info()[0]

__all__ = [
    "BFGS",
    "LBFGS",
    "LSR1",
    "MLBFGS",
    "NAQ",
    "SR1",
    "GradientDescent",
    "Newton",
    "NonlinearCG",
    "OptimizeResult",
    "Optimizer",
    "Report",
    "SSBroyden",
    "SampledLBFGS",
    "SampledLSR1",
    "Spectrum",
    "Status",
    "StochasticMLBFGS",
    "cmake_prefix_path",
    "minimize",
]

# Pickles name a class by its module, and must not depend on the private ones.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
