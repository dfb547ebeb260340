"""Quasi-Newton optimizers for PyTorch."""

from ._core import extension as _extension
from ._core.extension import cmake_prefix_path as cmake_prefix_path
from ._core.optimizer import Optimizer as Optimizer
from ._core.report import Report as Report
from ._core.report import Spectrum as Spectrum
from ._core.report import Status as Status
from ._functional.batch import BatchResult as BatchResult
from ._functional.batch import minimize_batch as minimize_batch
from ._functional.minimize import minimize as minimize
from ._functional.result import OptimizeResult as OptimizeResult
from ._graphs.closure import graphed as graphed
from ._methods.dense import BFGS as BFGS
from ._methods.dense import Newton as Newton
from ._methods.first_order import GradientDescent as GradientDescent
from ._methods.first_order import NonlinearCG as NonlinearCG
from ._methods.gauss_newton import LevenbergMarquardt as LevenbergMarquardt
from ._methods.gauss_newton import StochasticGaussNewton as StochasticGaussNewton
from ._methods.lbfgs import LBFGS as LBFGS
from ._methods.lbfgs import MLBFGS as MLBFGS
from ._methods.lbfgs import StochasticMLBFGS as StochasticMLBFGS
from ._methods.naq import NAQ as NAQ
from ._methods.sampled import SampledLBFGS as SampledLBFGS
from ._methods.sampled import SampledLSR1 as SampledLSR1
from ._methods.ssbroyden import SSBroyden as SSBroyden
from ._methods.trust_region import LSR1 as LSR1
from ._methods.trust_region import SR1 as SR1

__version__: str = _extension.native.build_info()[0]

__all__ = [name for name in dir() if not name.startswith("_")]

# Pickles name a class by its module, and must not depend on the private ones.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__
