"""Pickles of release 2b023c1 name this module."""

from ._functional.arrays import InverseHessian as InverseHessian
