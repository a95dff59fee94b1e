"""From a command's config to plain typed objects. Nothing heavy is imported until it is built."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from omegaconf import DictConfig, OmegaConf

from rlpo.envs.errors import call_with_keys

if TYPE_CHECKING:
    from rlpo.envs.market import Market


def plain(config: DictConfig) -> dict[str, Any]:
    """Return the config as nested dicts and lists, with interpolations resolved."""
    resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return cast(dict[str, Any], resolved)


def build_market(data: Mapping[str, Any]) -> "Market":
    """Load the `data` group: files, the sample, or a market with a known answer."""
    if "synthetic" in data:
        from rlpo.envs.synthetic import synthetic_market

        return call_with_keys(synthetic_market, "data", data)
    from rlpo.envs.data import load_market

    return call_with_keys(load_market, "data", data)
