"""Pickles of release 2b023c1 name this module."""

from ._functional.scipy_arguments import InverseHessian as InverseHessian
