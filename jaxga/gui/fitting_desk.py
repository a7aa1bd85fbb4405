"""What the fitting tab holds, and what its buttons do."""

import threading
from typing import Any

from jaxga.fitting.files import MENDINGS, Entry, built_in_models, fit_entries, read_file
from jaxga.io import FORMATS, MOST_BYTES, ReadOptions, column_names, explain, parse_range, reworded
from jaxga.io.settings import one_of, whole_number

# Fields for reading, by the kind of curve to which they apply.
TEXT_FIELDS = {
    "": ("columns", "rows", "decimal", "separator", "encoding", "sheet"),
    "diode": ("voltage_unit", "current_unit", "voltage_range", "current_range"),
    "transfer": (
        "frequency_unit",
        "response_unit",
        "phase_unit",
        "frequency_range",
        "entry",
        "parameter",
    ),
}
_MOST_HELD_BYTES = 4 * MOST_BYTES


def label_of(option: str) -> str:
    return option.replace("_", " ")


def in_fields(text: str) -> str:
    """A note or an error, with the page's fields in place of the command's flags."""

    def spell(option: str, value: str) -> str:
        if option == "as_measured":
            return f"turning off “mend {value}”"
        if option == "model":
            return "turning off “choose the model from the data”"
        return f"“{label_of(option)}”" + f" set to {value}" * bool(value)

    return reworded(text, spell).replace("pass “", "use “")


class FittingDesk:
    """The uploaded files, held in memory as data only: none is written to disk or run."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.model: Any = built_in_models()[0]()
        texts = [name for names in TEXT_FIELDS.values() for name in names]
        self.choices: dict[str, Any] = (
            dict.fromkeys([*texts, "shared", "other_circuits"], "")
            | dict.fromkeys([*MENDINGS, "is_open"], True)
            | {"loss": "usual", "format": "detect", "conjugate": False, "no_split": False}
        )
        self.entries: list[Entry] = []
        self.is_busy, self.error = False, ""
        self._turn = threading.Lock()  # so that an earlier reading cannot overwrite a later one

    def add(self, name: str, content: bytes) -> None:
        held = sum(map(len, self.files.values()))
        whole_number("the bytes of all files", held + len(content), 0, _MOST_HELD_BYTES)
        self.files[name] = content

    def update(self, fit: bool) -> None:
        self.is_busy = self.is_busy or fit
        with self._turn:
            self._update(fit)

    def _update(self, fit: bool) -> None:
        self.error = ""
        try:
            options = self._read_options()
            entries = [
                entry
                for name, content in list(self.files.items())
                for entry in read_file(name, self.model, options, content)
            ]
            if fit:
                self._fit(entries)
            self.entries = entries
        except Exception as error:
            self.error = in_fields(explain(error, None))
        finally:
            self.is_busy = self.is_busy and not fit

    def _read_options(self) -> ReadOptions:
        names = (*TEXT_FIELDS[""], *TEXT_FIELDS[self.model.kind])
        given: dict[str, Any] = {
            n: self.choices[n].strip() for n in names if self.choices[n].strip()
        }
        one_of("decimal", given.get("decimal", "."), (".", ","))
        for name, text in given.items():
            if name.endswith("_range"):
                given[name] = parse_range(text)
            elif name == "rows":
                given[name] = tuple(int(min(max(end, 1), 2**62)) for end in parse_range(text))
            elif name == "separator":
                given[name] = {"tab": "\t", "space": " "}.get(text, text[0])
            elif name in ("columns", "entry"):
                given[name] = (column_names(text),) if name == "columns" else column_names(text)
            elif name == "parameter":
                given[name] = one_of(name, text.upper(), ("S", "Y", "Z"))
        if self.model.kind == "transfer":
            form = self.choices["format"]
            given |= {
                "format": form if form in FORMATS else None,
                "conjugate": self.choices["conjugate"],
            }
        return ReadOptions(**given, no_split=self.choices["no_split"])

    def _fit(self, entries: list[Entry]) -> None:
        model, choices = self.model, self.choices
        others = choices["other_circuits"].split(";") if model.name == "circuit" else ()
        is_warm = model.takes_temperature and model.temperature != type(model).temperature
        fit_entries(
            entries,
            [model, *(type(model)(each) for each in others if each.strip())],
            is_named=not (choices["is_open"] and model.is_usual_for_kind),
            loss=None if choices["loss"] == "usual" else choices["loss"],
            shared=list(filter(None, column_names(choices["shared"]))) or None,
            temperature=model.temperature if is_warm else None,
            as_measured=[name for name in MENDINGS if not choices[name]],
            progress=False,
        )
