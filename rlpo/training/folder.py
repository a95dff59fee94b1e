"""A run's folder: who may write to it, and whether a resumed run is the same run."""

import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import filelock
import yaml

from rlpo.envs.calendar import iso
from rlpo.envs.errors import InputError
from rlpo.envs.market import Market
from rlpo.files import write_file
from rlpo.training.checkpoint import FORMAT_VERSION, SUFFIX, refuse_newer_format

CONFIG, MANIFEST, CHECKPOINTS = "config.yaml", "run.json", "checkpoints"

_SAME_ON_RESUME = ("seed", "env", "split", "agent", "policy", "critic", "risk")
"""The data are compared by their fingerprint, so their files may move."""


def checkpoint_path(folder: Path, stage: str, which: str) -> Path:
    """Where the `best` or `last` checkpoint of one training lies."""
    return folder / CHECKPOINTS / stage / f"{which}{SUFFIX}"


def describe_data(market: Market) -> dict[str, Any]:
    """Enough to tell that other data are other, and to say in what."""
    return {
        "fingerprint": market.fingerprint(),
        "assets": list(market.assets),
        "signals": [*market.signal_names, *market.asset_signal_names],
        "rows": len(market),
        "first_date": iso(market.dates[0]),
        "last_date": iso(market.dates[-1]),
    }


def refuse_occupied(folder: Path, resume: bool) -> None:
    """Refuse a folder in which training would overwrite something."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"run_dir={folder} is a file. Name a folder.")
    if (folder / MANIFEST).exists():
        if not resume:
            raise InputError(
                f"{folder} already holds a run, which is unchanged. Continue it with resume=true, "
                "or choose another run_dir."
            )
    elif found := [name for name in (CONFIG, CHECKPOINTS) if (folder / name).exists()]:
        raise InputError(
            f"{folder} holds {found[0]} but no {MANIFEST}, so it is not a run that can be "
            "continued. It is unchanged. Choose another run_dir."
        )


@contextmanager
def claim(
    folder: Path, config: Mapping[str, Any], data: Mapping[str, Any], resume: bool
) -> Iterator[None]:
    """Hold the folder for one training. The lock ends with the process, however that ends."""
    refuse_occupied(folder, resume)
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another process is training in {folder}. Wait for it, or choose another run_dir."
        ) from None
    except OSError as error:
        raise InputError(
            f"Could not write to {folder}: {error.strerror}. Choose another run_dir."
        ) from error
    try:
        refuse_occupied(folder, resume)  # another process may have come and gone meanwhile
        if any((folder / CHECKPOINTS).glob(f"*/*{SUFFIX}")):
            _refuse_another_run(folder, config, data)
        for leftover in (folder / CHECKPOINTS).glob("*/.*.partial"):
            leftover.unlink()
        yield
    finally:
        lock.release()


def record(folder: Path, config: Mapping[str, Any], data: Mapping[str, Any]) -> None:
    """Write run.json, which marks the folder as a run, and then config.yaml."""
    versions = {name: _version(name) for name in ("rlpo", "torch", "numpy", "pandas")}
    manifest = {
        "format_version": FORMAT_VERSION,
        "versions": versions | {"python": platform.python_version()},
        "seed": config["seed"],
        "data": data,
    }
    write_file(folder / MANIFEST, json.dumps(manifest, indent=2) + "\n")
    write_file(folder / CONFIG, yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))


def read_record(folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the config and the data's description, as plain data: nothing in them is run."""
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        refuse_newer_format(path, int(manifest["format_version"]))
        data, path = dict(manifest["data"]), folder / CONFIG
        saved = yaml.safe_load(path.read_bytes())
        return {key: saved[key] for key in (*_SAME_ON_RESUME, "data", "train")}, data
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError, yaml.YAMLError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path} is missing or damaged ({cause}). Nothing was changed. Restore it from a copy, "
            f"or give run= one of the files in {folder / CHECKPOINTS}, which stand alone."
        ) from error


def flatten(node: object, prefix: str = "") -> dict[str, Any]:
    """Nested settings as {'env.cost_bp': 10, ...}."""
    if not isinstance(node, Mapping) or not node:
        return {prefix: node}
    return {
        key: value
        for name, child in node.items()
        for key, value in flatten(child, f"{prefix}.{name}" if prefix else str(name)).items()
    }


def _refuse_another_run(folder: Path, config: Mapping[str, Any], data: Mapping[str, Any]) -> None:
    saved_config, saved_data = read_record(folder)
    before, now = (flatten({k: c[k] for k in _SAME_ON_RESUME}) for c in (saved_config, config))
    changes = [
        f"{key} was {before.get(key)} and is now {now.get(key)}"
        for key in now | before
        if before.get(key) != now.get(key)
    ]
    if saved_data.get("fingerprint") != data["fingerprint"]:
        changed = [key for key in data if key != "fingerprint" and saved_data.get(key) != data[key]]
        what = ", ".join(changed).replace("_", " ") or "values"
        changes.append(f"the data differ in their {what}")
    if changes:
        raise InputError(
            f"{folder} holds another run, which is unchanged: {'; '.join(changes)}. "
            f"Resume with the settings in its {CONFIG}, or choose another run_dir."
        )


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
