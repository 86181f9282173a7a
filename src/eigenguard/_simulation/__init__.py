"""The closed loop under noise and attack, and what is measured of it."""

from .history import Sampler, Series, Stretch
from .loop import simulate_design
from .recorder import Recorder, Sink
from .result import Simulation
from .stacked import StackedLoop
from .world import World

__all__ = [
    "Recorder",
    "Sampler",
    "Series",
    "Simulation",
    "Sink",
    "StackedLoop",
    "Stretch",
    "World",
    "simulate_design",
]
