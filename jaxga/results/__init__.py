"""What a study returns, and its reports, comparisons and files."""

from jaxga.results.export import document
from jaxga.results.members import member_ages, selection_weights
from jaxga.results.provenance import describe, rebuild, versions
from jaxga.results.result import CannotResume
from jaxga.results.views import best_in_each, members_best_first, one_run

__all__ = [
    "CannotResume",
    "best_in_each",
    "describe",
    "document",
    "member_ages",
    "members_best_first",
    "one_run",
    "rebuild",
    "selection_weights",
    "versions",
]
