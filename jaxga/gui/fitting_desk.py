"""What the fitting tab holds, and what its buttons do."""

import threading
from typing import Any

from jaxga.domains import DOMAINS, Entry, Flag, fit_entries, read_file
from jaxga.io import MOST_BYTES, ReadOptions, column_names, explain, parse_range, reworded
from jaxga.io.settings import fields, one_of, whole_number

MODELS = {model.__name__: model for domain in DOMAINS.values() for model in domain.models}
# Fields for reading that every domain has.
COMMON_FLAGS = (
    Flag("columns", "", "NAMES", parse=lambda text: (column_names(text),)),
    Flag(
        "rows",
        "",
        "RANGE",
        parse=lambda text: tuple(int(min(max(end, 1), 2**62)) for end in parse_range(text)),
    ),
    Flag("decimal", "", "MARK", parse=lambda text: one_of("decimal", text, (".", ","))),
    Flag(
        "separator", "", "CHAR", parse=lambda text: {"tab": "\t", "space": " "}.get(text, text[0])
    ),
    Flag("encoding", "", "NAME"),
    Flag("sheet", "", "NAME"),
    Flag("no_split", ""),
)
DETECT = "detect"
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
        self.model: Any = next(iter(MODELS.values()))()
        self.choices: dict[str, Any] = {
            "loss": "usual",
            "shared": "",
            "rivals": "",
            "is_open": True,
        }
        for domain in DOMAINS.values():
            self.choices |= dict.fromkeys(domain.mendings, True)
            for flag in *COMMON_FLAGS, *domain.flags:
                self.choices[flag.option] = (
                    DETECT if flag.choices else "" if flag.metavar else False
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
        given: dict[str, Any] = {}
        for flag in *COMMON_FLAGS, *DOMAINS[self.model.kind].flags:
            if isinstance(value := self.choices[flag.option], bool):
                given[flag.option] = value
            elif (text := value.strip()) and not (flag.choices and text == DETECT):
                given[flag.option] = column_names(text) if flag.is_repeated else flag.parse(text)
        return ReadOptions(**given)

    def _fit(self, entries: list[Entry]) -> None:
        model, choices, domain = self.model, self.choices, DOMAINS[self.model.kind]
        rivals = [each for each in choices["rivals"].split(";") if each.strip()]
        text, value = text_setting(model), getattr(model, model.varied, None)
        is_set = value != getattr(type(model), model.varied, None)
        fit_entries(
            entries,
            [model, *(model.replace(**{text: each}) for each in rivals if text)],
            is_named=not (choices["is_open"] and model.name == domain.usual_model),
            loss=None if choices["loss"] == "usual" else choices["loss"],
            shared=list(filter(None, column_names(choices["shared"]))) or None,
            as_measured=[name for name in domain.mendings if not choices[name]],
            progress=False,
            **({model.varied: value} if is_set else {}),
        )


def text_setting(model: Any) -> str:
    """The name of a setting such as a circuit, of which several can be ranked; or ""."""
    return next((each.name for each in fields(model) if each.metadata["kind"] == "text"), "")
