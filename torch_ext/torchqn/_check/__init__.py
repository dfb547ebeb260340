"""``python -m torchqn check``."""
