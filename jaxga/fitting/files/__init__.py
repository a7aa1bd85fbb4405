"""Fitting batches of users' files, for the command and the dashboard."""

from jaxga.fitting.files.entries import Entry, fit_entries, read_file
from jaxga.fitting.files.report import as_document, as_table, as_text, headline, parameter_rows
from jaxga.fitting.losses import LOSS_NAMES, parse_loss
from jaxga.fitting.models.base import built_in_models

__all__ = [
    "LOSS_NAMES",
    "Entry",
    "as_document",
    "as_table",
    "as_text",
    "built_in_models",
    "fit_entries",
    "headline",
    "parameter_rows",
    "parse_loss",
    "read_file",
]
