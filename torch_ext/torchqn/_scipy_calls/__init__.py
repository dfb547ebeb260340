"""The parts of ``torchqn.scipy``. Only that module imports them, since they need SciPy."""
