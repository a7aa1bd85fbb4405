"""The problem files that were opened last."""

import contextlib
import json
from pathlib import Path

import platformdirs

_KEPT = 5


def _store() -> Path:
    return platformdirs.user_state_path("jaxga") / "recent.json"


def recent_files() -> list[str]:
    try:
        return [name for name in json.loads(_store().read_bytes()) if Path(name).is_file()]
    except (OSError, ValueError, TypeError):
        return []


def remember(path: str) -> None:
    with contextlib.suppress(OSError):
        names = list(dict.fromkeys([path, *recent_files()]))[:_KEPT]
        _store().parent.mkdir(parents=True, exist_ok=True)
        _store().write_text(json.dumps(names))
