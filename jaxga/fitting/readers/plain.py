"""A file's main table as it stands, for a problem's own data."""

from os import PathLike
from typing import Any

import numpy as np

from jaxga.fitting.readers import sources
from jaxga.fitting.readers.cells import likely_dialects, require_clear_decimal
from jaxga.fitting.readers.options import ReadError, ReadOptions
from jaxga.fitting.readers.tables import find_tables, text_rows


def read_plain_table(path: str | PathLike[str]) -> Any:
    """A dict of columns by their headers, or without headers a (rows, columns) array."""
    try:
        content = sources.read_bytes(path)
        sources.require_readable(content)
        lines = sources.split_lines(sources.decode(content, None))
        tables = [
            table
            for separator, decimal in likely_dialects(lines, ReadOptions())[:1]
            for table in find_tables(text_rows(lines, separator), decimal, separator == " ", None)
        ]
        if len(tables) != 1:
            raise ReadError(f"expected one table of two or more columns, found {len(tables)}")
        (table,) = tables
        table.require_even_rows()
        require_clear_decimal((row.line, text) for row in table.rows for text in row.texts)
        columns = {place: table.values(place, 1) for place in table.numeric_columns}
    except ReadError as error:
        raise ReadError(f"{path}: {error}") from None
    names = table.header_cells(table.heading[-1]) if table.heading else None
    if names is None or len({names[place] for place in columns}) < len(columns):
        return np.column_stack(list(columns.values()))
    return {names[place]: values for place, values in columns.items()}
