"""`jaxga fit diode|transfer FILE...`."""

import argparse
import dataclasses
import re
import sys
from pathlib import Path
from typing import Any

from jaxga.cli.output import output_folder
from jaxga.fitting.files import (
    Entry,
    as_document,
    as_table,
    as_text,
    built_in_models,
    fit_entries,
    parse_loss,
    read_file,
)
from jaxga.io import FORMATS, ReadOptions, column_names, printable, to_json, write_csv
from jaxga.io.settings import fields

_FLAG_FORMS: dict[str, dict[str, Any]] = {
    "option": {"action": "store_true"},
    "count": {"type": int, "metavar": "N"},
    "number": {"type": float, "metavar": "NUMBER"},
}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def register(commands: Any) -> list[argparse.ArgumentParser]:
    kinds = commands.add_parser("fit", help="fit diodes or transfer functions to data files")
    kinds = kinds.add_subparsers(required=True, metavar="KIND")

    diode = kinds.add_parser("diode", help="current against voltage")
    _add_models(diode, "diode")
    add = _add_common(diode, "V,I")
    add("--voltage-unit", metavar="UNIT", help="such as mV")
    add("--current-unit", metavar="UNIT", help="such as mA")

    transfer = kinds.add_parser("transfer", help="a complex response against frequency")
    _add_models(transfer, "transfer")
    add = _add_common(transfer, "F,A,B")
    add("--format", choices=FORMATS, help="what the two response columns hold")
    add("--frequency-unit", metavar="UNIT", help="such as kHz or rad/s")
    add("--response-unit", metavar="UNIT", help="such as kOhm")
    add("--phase-unit", choices=["deg", "rad"])
    add("--conjugate", action="store_true", help="reverse the sign of the imaginary part")
    return [diode, transfer]


def _add_models(parser: argparse.ArgumentParser, kind: str) -> None:
    """--model, and a flag for each setting of any model of this kind."""
    offered = built_in_models(kind)
    summaries = (f"{each.name}: {each.__name__}" for each in offered)
    parser.add_argument(
        "--model",
        choices=[each.name for each in offered],
        help=f"{', '.join(summaries)} (default: {offered[0].name})",
    )
    parser.set_defaults(models={each.name: each for each in offered})
    for field in {field.name: field for each in offered for field in fields(each)}.values():
        takers = [each.name for each in offered if field.name in {f.name for f in fields(each)}]
        text = f"{' and '.join(takers)}: {field.metadata['help']}".replace("%", "%%")
        form = _FLAG_FORMS[field.metadata["kind"]]
        parser.add_argument(f"--{field.name.replace('_', '-')}", default=None, help=text, **form)


def _add_common(parser: argparse.ArgumentParser, columns: str) -> Any:
    parser.set_defaults(command=run)
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE")
    add("--loss", help="squared, relative, log, absolute, robust, or a pair such as log-robust")
    add("--effort", type=float, default=1.0, help="search this many times longer")
    add("--seed", type=int, default=0, metavar="N")
    add("--json", action="store_true", help="print one JSON list instead of the table")
    add("--out", type=Path, metavar="DIR", help="write fits.csv, fits.json and plots here")
    add = parser.add_argument_group("reading: each overrides what is detected").add_argument
    add(
        "--columns",
        action="append",
        default=[],
        metavar=columns,
        help="names, or numbers from 1; once for each curve",
    )
    add("--rows", type=_line_range, metavar="FIRST:LAST", help="the lines of the file to use")
    add("--separator", type=_separator, metavar="CHAR", help="one character, tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="such as utf-8 or cp1251")
    add("--sheet", metavar="NAME", help="one sheet of a workbook")
    return add


def _line_range(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d*)[:-](\d*)", text)
    if not match:
        raise argparse.ArgumentTypeError("expected FIRST:LAST, such as 5:40, 5: or :40")
    return int(match[1] or 1), int(match[2] or sys.maxsize)


def _separator(text: str) -> str:
    separator = _SEPARATOR_NAMES.get(text.lower(), text)
    if len(separator) != 1 or separator in '"\r\n':
        raise argparse.ArgumentTypeError("expected one character, tab or space")
    return separator


def _model(arguments: argparse.Namespace) -> Any:
    model = arguments.models[arguments.model or next(iter(arguments.models))]
    given = {field.name: getattr(arguments, field.name) for field in fields(model)}
    return model(**{name: value for name, value in given.items() if value is not None})


def run(arguments: argparse.Namespace) -> int:
    model, folder = _model(arguments), output_folder(arguments.out)
    parse_loss(arguments.loss or model.usual_loss)
    known = {field.name for field in dataclasses.fields(ReadOptions)}
    given = {name: value for name, value in vars(arguments).items() if name in known}
    given["columns"] = tuple(map(column_names, arguments.columns))
    entries = [
        entry for name in arguments.files for entry in read_file(name, model, ReadOptions(**given))
    ]
    fit_entries(entries, model, loss=arguments.loss, effort=arguments.effort, seed=arguments.seed)

    document = to_json([as_document(entry) for entry in entries])
    print(document if arguments.json else as_text(entries), flush=True)
    for entry in entries:
        if not entry.success:
            print(
                "jaxga:",
                printable(entry.fault or f"{entry.title}: {entry.message}"),
                file=sys.stderr,
            )
    if folder:
        _write(entries, document, folder, arguments.files)
    return 0 if all(entry.success for entry in entries) else 1


def _write(entries: list[Entry], document: str, folder: Path, inputs: list[str]) -> None:
    for name in inputs:
        if Path(name).resolve() in {
            (folder / each).resolve() for each in ("fits.csv", "fits.json")
        }:
            raise ValueError(f"--out would overwrite the input {name}; choose another folder")
    write_csv(folder / "fits.csv", *as_table(entries))
    (folder / "fits.json").write_text(document + "\n", "utf-8")
    for number, entry in enumerate(entries, 1):
        if entry.success:  # named by their row in the table, never by anything in a user's file
            entry.figure().savefig(folder / f"fit-{number:03}.png", dpi=120)
    print(f"wrote fits.csv, fits.json and a plot of each fit in {folder}", file=sys.stderr)
