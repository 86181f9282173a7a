"""Files in and out."""

from .examples import example_file_name, example_names, example_text
from .export import save, to_dict
from .json_schemas import json_schema
from .log_writer import write_estimates, write_log, write_residuals, write_trajectories
from .logs import read_log
from .scenarios import from_dict, load, locate, read_document
from .statespace import from_statespace

__all__ = [
    "example_file_name",
    "example_names",
    "example_text",
    "from_dict",
    "from_statespace",
    "json_schema",
    "load",
    "locate",
    "read_document",
    "read_log",
    "save",
    "to_dict",
    "write_estimates",
    "write_log",
    "write_residuals",
    "write_trajectories",
]
