"""
A LibTorch application
======================

We build a C++ program that trains a network with torchqn. The program itself uses no Python. This
script only runs CMake and draws the result, so it needs CMake and a C++20 compiler.

The program
-----------
The optimizers are subclasses of ``torch::optim::Optimizer``. They have the same names and options
as in Python.

.. literalinclude:: /../examples/cpp/application/application.cpp
   :language: cpp

Its ``CMakeLists.txt`` links one target, which brings LibTorch with it.

.. literalinclude:: /../examples/cpp/application/CMakeLists.txt
   :language: cmake
"""

# %%
# Building it
# -----------
# The Python package holds the headers and the library, and ``torchqn.cmake_prefix_path`` tells
# CMake where they are. You can also :doc:`install them without Python </how_to/installing>`.

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import torchqn


def run(*command: str | Path) -> str:
    return subprocess.check_output(command, text=True)


project = Path(sys.argv[0]).resolve().parents[2] / "cpp" / "application"
with tempfile.TemporaryDirectory() as build:
    run("cmake", "-S", project, "-B", build, f"-DCMAKE_PREFIX_PATH={torchqn.cmake_prefix_path}")
    run("cmake", "--build", build)
    report, *lines = run(Path(build, "application")).splitlines()

# %%
# Its output
# ----------
# The first line is the optimizer's report. The others have a point, the fit and its error.

x, fit, error = zip(*(map(float, line.split()) for line in lines), strict=True)
print(report)
print(f"largest error {max(map(abs, error)):.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.plot(x, fit)
left.set(xlabel="x", title="The network")
right.plot(x, error)
right.set(xlabel="x", title="Its error")
plt.show()
