"""The tables in a JSON document, as the sheets that a workbook would have."""

import json
import re
from collections.abc import Iterator
from typing import Any

from jaxga.io.options import MOST_COLUMNS, TOO_MANY_COLUMNS, ReadError
from jaxga.io.sources import Sheet

_START = re.compile(r'\s*(?:\{\s*(?:"|\}|$)|\[\s*[\[{])')
_NAMES = ("name", "label", "id", "title", "sample", "device")
_DEEPEST = 12


def is_json(name: str, text: str) -> bool:
    return name.lower().endswith((".json", ".jsonl", ".ndjson")) or bool(_START.match(text[:2000]))


def json_sheets(text: str) -> list[Sheet]:
    """Of one document, or of one on each line."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            document = json.loads(f"[{','.join(filter(str.strip, text.splitlines()))}]")
    except json.JSONDecodeError as error:
        raise ReadError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise ReadError("its JSON is nested too deeply, or holds a number too long") from None
    found = []
    for title, above, rows in _tables(document, [], [], 0):
        if max(map(len, rows)) > MOST_COLUMNS:
            raise ReadError(TOO_MANY_COLUMNS)
        cells = [[line] for line in above] + [list(map(_text, row)) for row in rows]
        found.append(Sheet(title or "data", cells, list(range(1, MOST_COLUMNS + 2)), []))
    return found


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_column(value: Any) -> bool:
    return isinstance(value, list) and len(value) > 1 and all(map(_is_plain, value))


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """`{"z": {"re": 1}}` has the column "z re", and `{"value": 1, "unit": "mA"}` is "1 mA"."""
    found = {}
    for key, value in record.items():
        if isinstance(value, dict) and value.keys() == {"value", "unit"}:
            found[key] = f"{value['value']} {value['unit']}"
        elif isinstance(value, dict) and all(map(_is_plain, value.values())):
            found |= {f"{key} {inner}": each for inner, each in value.items()}
        else:
            found[key] = value
    return found


def _tables(
    node: Any, path: list[str], above: list[str], depth: int
) -> Iterator[tuple[str, list[str], list[list[Any]]]]:
    """Each with its title, and as lines the single values around it, such as a temperature."""
    title = " ".join(path)
    if depth > _DEEPEST or _is_plain(node) or not node:
        return
    if isinstance(node, list):
        records = [_flat(each) for each in node if isinstance(each, dict)]
        if len(records) == len(node) and all(
            _is_plain(v) for each in records for v in each.values()
        ):
            names = list(dict.fromkeys(name for each in records for name in each))
            yield title, above, [names, *([each.get(name) for name in names] for each in records)]
        elif all(map(_is_column, node)):
            is_turned = len(node) <= 3 < len(node[0]) and len(set(map(len, node))) == 1
            yield (
                title,
                above,
                [list(each) for each in zip(*node, strict=True)] if is_turned else node,
            )
        else:
            for number, each in enumerate(node, 1):
                own = [each[key] for key in _NAMES if key in each] if isinstance(each, dict) else []
                yield from _tables(
                    each, [_text(own[0])] if own else [*path, str(number)], above, depth + 1
                )
        return
    single = {key: each for key, each in _flat(node).items() if _is_plain(each)}
    above = [
        *above,
        *(f"{key} = {each}" for key, each in single.items() if "unit" not in key.lower()),
    ][-10:]
    header, rows = node.get("columns"), node.get("data", node.get("rows"))
    if _is_column(header) and isinstance(rows, list) and all(map(_is_column, rows)):
        yield title, above, [header, *filter(_is_column, [node.get("units")]), *rows]
        return
    columns = {}
    for key, each in node.items():
        unit = single.get(f"units {key}") or single.get(f"{key}_unit") or single.get(f"{key}_units")
        if isinstance(each, dict) and _is_column(inner := each.get("values", each.get("data"))):
            unit, each = each.get("unit", each.get("units")), inner
        elif isinstance(each, dict) and len(each) > 1 and all(map(str.isdigit, each)):
            each = list(each.values())  # as pandas writes a column
        if _is_column(each):
            columns[f"{key} ({unit})" if unit else key] = each
        else:
            yield from _tables(each, [*path, key], above, depth + 1)
    longest = max(map(len, columns.values()), default=0)
    columns = {name: each for name, each in columns.items() if 2 * len(each) > longest}
    if len(set(map(len, columns.values()))) > 1:
        lengths = ", ".join(
            f"{name[:20]} has {len(each)}" for name, each in list(columns.items())[:6]
        )
        raise ReadError(f"its lists of values differ in length: {lengths}")
    if len(columns) > 1:
        yield title, above[-10:], [list(columns), *map(list, zip(*columns.values(), strict=True))]
