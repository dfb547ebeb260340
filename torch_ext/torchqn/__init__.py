"""Quasi-Newton optimizers for PyTorch."""

from . import _extension
from ._batch import BatchResult as BatchResult
from ._batch import minimize_batch as minimize_batch
from ._dense import BFGS as BFGS
from ._dense import Newton as Newton
from ._extension import cmake_prefix_path as cmake_prefix_path
from ._first_order import GradientDescent as GradientDescent
from ._first_order import NonlinearCG as NonlinearCG
from ._lbfgs import LBFGS as LBFGS
from ._lbfgs import MLBFGS as MLBFGS
from ._lbfgs import StochasticMLBFGS as StochasticMLBFGS
from ._minimize import OptimizeResult as OptimizeResult
from ._minimize import minimize as minimize
from ._naq import NAQ as NAQ
from ._optimizer import Optimizer as Optimizer
from ._report import Report as Report
from ._report import Spectrum as Spectrum
from ._report import Status as Status
from ._sampled import SampledLBFGS as SampledLBFGS
from ._sampled import SampledLSR1 as SampledLSR1
from ._ssbroyden import SSBroyden as SSBroyden
from ._trust_region import LSR1 as LSR1
from ._trust_region import SR1 as SR1

__version__: str = _extension.native.build_info()[0]

__all__ = [name for name in dir() if not name.startswith("_")]

# Pickles name a class by its module, and must not depend on the private ones.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
