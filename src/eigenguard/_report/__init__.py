"""The main job, from a scenario to a verdict and its report, and the figures in that report."""

from .assessment import Assessment
from .job import run

__all__ = ["Assessment", "run"]
