"""Stands for the package ../support, which Python does not find from a script in this folder."""

from pathlib import Path

__path__ = [str(Path(__file__).resolve().parents[1] / "support")]
