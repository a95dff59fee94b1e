"""Hydra's edge: run a command, and turn a user's mistake into a few lines and status 2."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import hydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rlpo.envs.errors import InputError, suggestion

CONFIG_MODULE = "rlpo.configs"


def run_command(name: str, task: Callable[[DictConfig], Any]) -> None:
    """Compose `configs/<name>.yaml` with the command line, and call `task` on it."""
    # Without this Hydra prints every error itself, and exits with status 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = map(_quote_plain_value, sys.argv[1:])
    try:
        hydra.main(f"pkg://{CONFIG_MODULE}", name, version_base="1.3")(task)()
    except (InputError, HydraException, OmegaConfBaseException) as error:
        print(f"error: {_explain(error, name)}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


def _quote_plain_value(argument: str) -> str:
    """Let a path hold brackets, accents or signs, which Hydra's grammar would want quoted."""
    key, _, value = argument.partition("=")
    is_path = re.fullmatch(
        r"data\.(path|signals|risk_free|membership)|run|run_dir|out|holdings", key
    )
    is_sweep = "," in value and bool({"-m", "--multirun"} & set(sys.argv))
    if not is_path or is_sweep or value in ("", "null") or value[0] in "'\"" or "${" in value:
        return argument
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), value)
    return f"{key}='{escaped}'"


def _explain(error: BaseException, command: str) -> str:
    if isinstance(error, InputError):
        return str(error)
    text, see_help = str(error), f"`rlpo {command} --help` lists the keys and choices."
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return (
            f"{group}={choice} is not a choice.{suggestion(choice, error.options)} "
            f"Use one of: {', '.join(error.options)}."
        )
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return f"There is no key {unknown[1]!r}.{suggestion(unknown[1], _keys(command))} {see_help}"
    if isinstance(error, OverrideParseException):
        return (
            f"Could not read {error.override!r}. Write key=value, with quotes inside the shell's "
            "around a value that has special characters: \"key='a,b'\"."
        )
    return "\n".join([*text.strip().splitlines()[:3], see_help])


def _keys(command: str) -> list[str]:
    """Every key of the command, under the choices of groups that the user made."""
    with hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        config = hydra.compose(command)
        accepted: list[str] = []
        for argument in sys.argv[1:]:
            if re.match(r"\w+=", argument):
                with suppress(HydraException):
                    config = hydra.compose(command, [*accepted, argument])
                    accepted.append(argument)
    return list(_dotted(OmegaConf.to_container(config)))


def _dotted(node: object, prefix: str = "") -> Iterator[str]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield f"{prefix}{key}"
            yield from _dotted(value, f"{prefix}{key}.")
