"""The report's figures, for your own plots.

Each function takes the scenario, a result computed from it, and optionally the matplotlib Axes to
draw on. It returns that Axes.
"""

from ._report.figures import errors, frontier, network, residuals, states, weak_points

__all__ = ["errors", "frontier", "network", "residuals", "states", "weak_points"]
