"""One function for each figure. Each draws on one Axes, and changes no global setting."""

# mypy: implicit-reexport

from .runs import disturbances, errors, residuals, sensor, state_groups, states
from .security import accuracy, frontier, network, weak_points
