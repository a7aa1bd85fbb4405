"""What the fitting tab holds, and what its buttons do.

The user's choices are values that never change. A job works on those that it began with, and files
its outcome under them, so an outcome is shown exactly as long as its inputs stand.
"""

import copy
import dataclasses
import itertools
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxga.domains import (
    DOMAINS,
    Entry,
    Flag,
    fit_entries,
    from_saved,
    is_saved,
    kind_of,
    parse_parameters,
    read_file,
    set_condition,
)
from jaxga.io import MOST_BYTES, ReadOptions, column_names, explain, parse_range, reworded
from jaxga.io.settings import fields, one_of

MODELS = {model.__name__: model for domain in DOMAINS.values() for model in domain.models}
# Fields for reading that every domain has; the help is an example.
COMMON_FLAGS = (
    Flag("columns", "such as 1,3 or V,I", "NAMES", parse=lambda text: (column_names(text),)),
    Flag(
        "rows",
        "lines, such as 5:40",
        "RANGE",
        parse=lambda text: tuple(int(min(max(end, 1), 2**62)) for end in parse_range(text)),
    ),
    Flag("decimal", ". or ,", "MARK", parse=lambda text: one_of("decimal", text, (".", ","))),
    Flag(
        "separator",
        "such as ; or tab",
        "CHAR",
        parse=lambda text: {"tab": "\t", "space": " "}.get(text, text[0]),
    ),
    Flag("encoding", "such as cp1251", "NAME"),
    Flag("sheet", "its name", "NAME"),
    Flag("no_split", ""),
)
DETECT, SAVED = "detect", "saved"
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
        if option == "no_stable":
            return "by turning off “stable”"
        return f"“{label_of(option)}”" + f" set to {value}" * bool(value)

    return reworded(text, spell).replace("pass “", "use “")


def flags_of(kind: str) -> list[Flag]:
    """What can be corrected in a file of this kind."""
    if kind == SAVED:
        return []
    domain = DOMAINS[kind]
    return [*filter(None, [domain.condition]), *domain.flags, *COMMON_FLAGS]


@dataclasses.dataclass(frozen=True)
class DataFile:
    """`kind` names its domain; `corrections` holds each option that is set, as it was typed."""

    number: int
    name: str
    content: bytes = dataclasses.field(compare=False, repr=False)
    kind: str
    corrections: tuple[tuple[str, str | bool], ...] = ()


@dataclasses.dataclass(frozen=True)
class Choices:
    """How the files of one kind are fitted. The texts are as they were typed."""

    model: Any
    loss: str = "usual"
    shared: str = ""
    rivals: str = ""
    terms: str = ""
    ranges: str = ""
    guesses: str = ""
    is_open: bool = True
    as_measured: frozenset[str] = frozenset()


class _Fitted(NamedTuple):
    """`sources` are all the files on which these entries depend."""

    sources: frozenset[DataFile]
    choices: Choices
    entries: list[Entry]


class FittingDesk:
    """One tab's files, held as data only: none is run.

    Attributes:
        kind: The domain whose choices are on the page.
        selected: The number of the file whose corrections are.
    """

    def __init__(self) -> None:
        self.files: dict[int, DataFile] = {}
        self.choices = {name: Choices(each.models[0]()) for name, each in DOMAINS.items()}
        self.kind, self.selected, self.error = next(iter(DOMAINS)), 0, ""
        self._numbers, self._chosen_kind = itertools.count(1), ""
        self._read: dict[tuple[DataFile, Any], list[Entry]] = {}
        self._fitted: dict[int, _Fitted] = {}
        self._cancel: threading.Event | None = None
        self._changing, self._reading = threading.RLock(), threading.Lock()

    @property
    def is_busy(self) -> bool:
        return self._cancel is not None

    def add(self, name: str, content: bytes) -> None:
        kind = SAVED if is_saved(name, content) else kind_of(name, content, self._chosen_kind)
        with self._changing:
            if (
                sum(len(each.content) for each in self.files.values()) + len(content)
                > _MOST_HELD_BYTES
            ):
                self.error = (
                    f"{name} was not added: all files may have {_MOST_HELD_BYTES // 2**20} MiB."
                )
                return
            taken, (stem, dot, ending) = {e.name for e in self.files.values()}, name.rpartition(".")
            others = (
                f"{stem or ending} ({n}){dot}{ending * bool(stem)}" for n in itertools.count(2)
            )
            name = next(each for each in itertools.chain([name], others) if each not in taken)
            self._put(file := DataFile(next(self._numbers), name, content, kind))
            self.select(file.number)

    def remove(self, *numbers: int) -> None:
        with self._changing:
            self.files = {n: each for n, each in self.files.items() if n not in numbers}
            self._fitted = {n: each for n, each in self._fitted.items() if n not in numbers}
            self.error = ""
            if self.selected in numbers:
                self.select(max(self.files, default=0))
        if not self.files:
            self.stop()

    def select(self, number: int) -> None:
        self.selected = number
        if (file := self.files.get(number)) and file.kind != SAVED:
            self.kind = file.kind

    def correct(self, number: int, option: str, typed: str | bool) -> None:
        with self._changing:
            if file := self.files.get(number):
                given = dict(file.corrections) | {option: typed}
                kept = (
                    (name, each) for name, each in given.items() if each not in ("", False, DETECT)
                )
                self._put(dataclasses.replace(file, corrections=tuple(sorted(kept))))

    def apply_to_all(self) -> None:
        """Give the selected file's corrections to all files of its kind."""
        with self._changing:
            if source := self.files.get(self.selected):
                for file in (each for each in self.files.values() if each.kind == source.kind):
                    self._put(dataclasses.replace(file, corrections=source.corrections))

    def choose(self, **changes: Any) -> None:
        self.choices = self.choices | {
            self.kind: dataclasses.replace(self.choices[self.kind], **changes)
        }

    def choose_model(self, model: Any) -> None:
        """A model of another domain takes along the files that were being shown."""
        with self._changing:
            if not any(each.kind == model.kind for each in self.files.values()):
                for file in (each for each in self.files.values() if each.kind == self.kind):
                    self._put(dataclasses.replace(file, kind=model.kind))
            self.kind = self._chosen_kind = model.kind
            if type(self.choices[model.kind].model) is not type(model):
                self.choose(model=model, terms="", ranges="", guesses="", shared="", rivals="")

    def set_kind(self, number: int, kind: str) -> None:
        with self._changing:
            if (file := self.files.get(number)) and file.kind != SAVED:
                self._put(dataclasses.replace(file, kind=kind))
                self.kind = kind

    def _put(self, file: DataFile) -> None:
        self.files = self.files | {file.number: file}

    def entries(self) -> list[tuple[DataFile, Entry]]:
        """What stands now: a file's fits if they are current, or else its curves as read."""
        files, read = self.files, self._read
        return [
            (file, entry)
            for file in files.values()
            for entry in self._fits_of(file, files) or read.get(self._key_of(file), [])
        ]

    def _fits_of(self, file: DataFile, files: Mapping[int, DataFile]) -> list[Entry]:
        fitted = self._fitted.get(file.number)
        if fitted is None or fitted.choices != self.choices.get(file.kind):
            return []
        return fitted.entries if all(files.get(e.number) == e for e in fitted.sources) else []

    def _key_of(self, file: DataFile) -> tuple[DataFile, Any]:
        return file, None if file.kind == SAVED else self.choices[file.kind].model

    @property
    def has_unread(self) -> bool:
        return any(self._key_of(each) not in self._read for each in self.files.values())

    def read(self) -> None:
        """Whatever has not been read as it stands."""
        with self._reading:
            keys = list(map(self._key_of, self.files.values()))
            self._read = {key: self._read[key] for key in keys if key in self._read}
            for key in (each for each in keys if each not in self._read):
                self._read = self._read | {key: _entries_of(*key)}

    def fit(self) -> None:
        """All files that lack a current fit."""
        with self._changing:
            if self.is_busy:
                return
            cancel = self._cancel = threading.Event()
            files, every, self.error = self.files, self.choices, ""
        try:
            for kind, choices in every.items():
                own = [each for each in files.values() if each.kind == kind]
                if (
                    lacking := [each for each in own if not self._is_done(each, files)]
                ) and not cancel.is_set():
                    is_joint = bool(choices.shared.strip()) or choices.model.shares_by_itself
                    self._fit(own if is_joint else lacking, choices, is_joint, cancel)
        finally:
            if self._cancel is cancel:
                self._cancel = None

    def stop(self) -> None:
        cancel, self._cancel = self._cancel, None
        if cancel is not None:
            cancel.set()

    def _is_done(self, file: DataFile, files: Mapping[int, DataFile]) -> bool:
        found = self._fits_of(file, files)
        return bool(found) and not any("interrupted" in each.message for each in found)

    def _fit(
        self, files: list[DataFile], choices: Choices, is_joint: bool, cancel: threading.Event
    ) -> None:
        read = self._read
        found = [
            copy.deepcopy(read.get((each, choices.model), [])) or _entries_of(each, choices.model)
            for each in files
        ]
        try:
            models, options = _request_of(choices)
            fit_entries(
                [entry for each in found for entry in each], models, cancel=cancel, **options
            )
        except Exception as error:
            self.error = in_fields(explain(error, None))
            return
        with self._changing:
            for file, entries in zip(files, found, strict=True):
                # A job that was stopped must not replace what a later one has found.
                if file.number in self.files and not (
                    cancel.is_set() and self._fits_of(file, self.files)
                ):
                    fitted = _Fitted(frozenset(files if is_joint else [file]), choices, entries)
                    self._fitted = self._fitted | {file.number: fitted}


def _entries_of(file: DataFile, model: Any) -> list[Entry]:
    try:
        if file.kind == SAVED:
            return from_saved(file.name, file.content)
        typed, condition = dict(file.corrections), DOMAINS[file.kind].condition
        given = {
            each.option: parsed(each, typed[each.option])
            for each in flags_of(file.kind)
            if each.option in typed
        }
        values = given.pop(condition.option, []) if condition else []
        entries = read_file(file.name, model, ReadOptions(**given), file.content)
        if condition and len(values) not in (0, 1, len(entries)):
            raise ValueError(
                f"it has {len(entries)} curve(s), and {len(values)} values of “{condition.option}”"
            )
        for entry, value in zip(entries, itertools.cycle(values)):
            set_condition(entry, model.varied, value)
            entry.remarks.append(f"its {model.varied} was set to {value:.6g} {_unit_of(model)}")
    except Exception as error:
        return [Entry(file.name, fault=f"{file.name}: {explain(error, None)}")]
    return entries


def _unit_of(model: Any) -> str:
    return next(each.metadata["unit"] for each in fields(model) if each.name == model.varied)


def parsed(flag: Flag, typed: str | bool) -> Any:
    if isinstance(typed, bool):
        return typed
    return column_names(typed) if flag.is_repeated else (flag.parse_field or flag.parse)(typed)


def _request_of(choices: Choices) -> tuple[list[Any], dict[str, Any]]:
    """The models and the keywords of `fit_entries`."""
    model, domain = choices.model, DOMAINS[choices.model.kind]
    if domain.model_from and choices.terms.strip() and hasattr(model, "summands"):
        model += domain.model_from(choices.terms.strip().removeprefix("+"))
    rivals = [each for each in choices.rivals.split(";") if each.strip() and text_setting(model)]
    space, initial = parse_parameters([choices.ranges], [choices.guesses])
    return [model, *(model.replace(**{text_setting(model): each}) for each in rivals)], {
        "is_named": not (choices.is_open and model.name == domain.usual_model),
        "loss": None if choices.loss == "usual" else choices.loss,
        "shared": list(filter(None, column_names(choices.shared))) or None,
        "as_measured": choices.as_measured,
        "space": space,
        "initial": initial,
        "progress": False,
    }


def text_setting(model: Any) -> str:
    """The name of a setting such as a circuit, of which several can be ranked; or ""."""
    return next((each.name for each in fields(model) if each.metadata.get("kind") == "text"), "")
