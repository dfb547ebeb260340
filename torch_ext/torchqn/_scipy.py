"""Pickles of release 2b023c1 name this module."""

from ._scipy_calls.arrays import InverseHessian as InverseHessian
