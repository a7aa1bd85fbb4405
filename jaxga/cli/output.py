"""The folder that a command writes to."""

import tempfile
from pathlib import Path


def output_folder(path: Path | None) -> Path | None:
    """Make the folder and try it now, so that a long run cannot end with nowhere to write."""
    if path is not None:
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise OSError(f"cannot write to the folder {path}: {error.strerror}") from None
    return path
