"""One function for each figure. Each draws on one Axes, and changes no global setting."""

from .detection import residuals, sensor
from .network import network, weak_points
from .runs import errors, state_groups, states
from .tradeoff import frontier

__all__ = [
    "errors",
    "frontier",
    "network",
    "residuals",
    "sensor",
    "state_groups",
    "states",
    "weak_points",
]
