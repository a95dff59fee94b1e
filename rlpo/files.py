"""Writing output: whole or not at all, with users' names kept as text."""

import hashlib
import itertools
import os
import re
import uuid
from contextlib import suppress
from pathlib import Path

import pandas as pd

from rlpo.envs.errors import InputError

PARTIAL = f".{'[0-9a-f]' * 32}.partial"
"""A glob for what a killed `write_file` leaves behind."""

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def user_path(text: object) -> Path:
    """A path as typed, with ~ expanded."""
    return Path(os.path.expanduser(str(text)))  # noqa: PTH111 (Path's raises on an unknown user)


def new_folder(wanted: Path) -> Path:
    """Make the folder, numbered if its name is taken. Two processes never get the same one."""
    try:
        wanted.parent.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            path = wanted if number == 1 else wanted.with_name(f"{wanted.name}_{number}")
            with suppress(FileExistsError):
                path.mkdir()
                break
    except OSError as error:
        raise InputError(
            f"Could not make {wanted}: {error.strerror}. Choose another place with run_dir."
        ) from error
    return path


def write_file(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves the old file whole."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"Could not write {path}: {error.strerror}. What was there is unchanged. "
            "Free some space or choose another place, then run the command again."
        ) from error


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write a table at full precision, with ISO dates. A date index becomes the `date` column."""
    if isinstance(table.index, pd.DatetimeIndex):
        dates = table.index
        form = "%Y-%m-%d" if (dates == dates.normalize()).all() else "%Y-%m-%dT%H:%M:%S"
        text = dates.strftime(form + (".%f" if dates.microsecond.to_numpy().any() else ""))
        table = pd.concat([pd.DataFrame({"date": text}), table.reset_index(drop=True)], axis=1)
    table = table.rename(columns=spreadsheet_text)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            table.isetitem(position, table.iloc[:, position].map(spreadsheet_text).array)
    write_file(path, table.to_csv(index=False, lineterminator="\n"))


def spreadsheet_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell


def file_stem(name: str) -> str:
    """Make a name safe as a file name. A name that had to change gets a digest, to stay unique."""
    stem = re.sub(r"[^\w=,.-]", "_", name).strip(".")[:60]
    if stem == name and stem and not _WINDOWS_DEVICES.fullmatch(stem):
        return stem
    return f"_{stem}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
