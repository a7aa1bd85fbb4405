"""The built-in models, each domain in a package with its reader, its export and its flags.

The command and the dashboard fit users' files through the names here.
"""

from jaxga.domains.base import Domain, Flag
from jaxga.domains.catalogue import DOMAINS
from jaxga.domains.entries import (
    Entry,
    as_library,
    fit_entries,
    is_library,
    read_file,
    set_condition,
)
from jaxga.domains.report import (
    as_document,
    as_page,
    as_table,
    as_text,
    figure_of,
    headline,
    overlay,
    parameter_rows,
    ranking_rows,
    save_pictures,
    summary,
)
from jaxga.domains.typed import parse_parameters
from jaxga.fitting.losses import LOSS_NAMES, parse_loss

__all__ = [
    "DOMAINS",
    "LOSS_NAMES",
    "Domain",
    "Entry",
    "Flag",
    "as_document",
    "as_library",
    "as_page",
    "as_table",
    "as_text",
    "figure_of",
    "fit_entries",
    "headline",
    "is_library",
    "overlay",
    "parameter_rows",
    "parse_loss",
    "parse_parameters",
    "ranking_rows",
    "read_file",
    "save_pictures",
    "set_condition",
    "summary",
]
