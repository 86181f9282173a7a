"""Many runs of one scenario on a Dask cluster, to one table and its plots."""

from .axes import Axes
from .driver import sweep
from .result import Sweep

__all__ = ["Axes", "Sweep", "sweep"]
