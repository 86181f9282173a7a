"""The jobs that join the engine to files and to other libraries."""

from .closed_loop import ClosedLoop, closed_loop
from .detect import LogAnalysis, detect
from .simulate import RUN_FILES, run_sink, simulate, write_summary

__all__ = [
    "RUN_FILES",
    "ClosedLoop",
    "LogAnalysis",
    "closed_loop",
    "detect",
    "run_sink",
    "simulate",
    "write_summary",
]
