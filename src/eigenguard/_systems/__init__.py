"""Builders of well-known systems. They return ordinary scenarios."""

from .bare import MAX_AGENTS, bare_scenario
from .grids import Grid, Meters, metered_grid
from .vehicles import Radar, platoon

__all__ = ["MAX_AGENTS", "Grid", "Meters", "Radar", "bare_scenario", "metered_grid", "platoon"]
