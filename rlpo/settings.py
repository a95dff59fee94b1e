"""From a command's config to plain typed objects. Nothing heavy is imported until it is built."""

import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar, cast

from omegaconf import DictConfig, OmegaConf

from rlpo.envs.errors import InputError, suggestion

if TYPE_CHECKING:
    from rlpo.envs.market import Market

T = TypeVar("T")


def plain(config: DictConfig) -> dict[str, Any]:
    """Return the config as nested dicts and lists, with interpolations resolved."""
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return cast(dict[str, Any], resolved)


def build(factory: Callable[..., T], group: str, settings: object) -> T:
    """Call `factory(**settings)`, refusing a key that it does not take."""
    if not isinstance(settings, Mapping):
        raise InputError(f"{group}={settings!r} is not a group of keys. Set {group}.<key>=<value>.")
    parameters = inspect.signature(factory).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for key in settings:
            if key not in parameters:
                raise InputError(
                    f"There is no key '{group}.{key}'.{suggestion(str(key), parameters)} "
                    f"The keys are: {', '.join(parameters)}."
                )
    return factory(**settings)


def build_market(data: Mapping[str, Any]) -> "Market":
    """Load the `data` group: files, the sample, or a market with a known answer."""
    if "synthetic" in data:
        from rlpo.envs.synthetic import synthetic_market

        return build(synthetic_market, "data", data)
    from rlpo.envs.data import load_market

    return build(load_market, "data", data)
