"""Fitting batches of users' files, for the command and the dashboard."""

from jaxga.fitting.details import MENDINGS
from jaxga.fitting.files.entries import Entry, fit_entries, read_file
from jaxga.fitting.files.figures import figure_of, overlay
from jaxga.fitting.files.library import as_library, is_library
from jaxga.fitting.files.report import (
    as_document,
    as_table,
    as_text,
    headline,
    parameter_rows,
    ranking_rows,
    summary,
)
from jaxga.fitting.losses import LOSS_NAMES, parse_loss
from jaxga.fitting.models.base import built_in_models

__all__ = [
    "LOSS_NAMES",
    "MENDINGS",
    "Entry",
    "as_document",
    "as_library",
    "as_table",
    "as_text",
    "built_in_models",
    "figure_of",
    "fit_entries",
    "headline",
    "is_library",
    "overlay",
    "parameter_rows",
    "parse_loss",
    "ranking_rows",
    "read_file",
    "summary",
]
