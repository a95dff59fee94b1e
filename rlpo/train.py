"""`python -m rlpo.train`: train an agent into a run folder."""

import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from rlpo.agents.learning import components
from rlpo.cli import is_sweep, run_command
from rlpo.envs.errors import call_with_keys, check_flag, check_number
from rlpo.envs.exchange import Exchange
from rlpo.envs.rules import Rules
from rlpo.envs.split import Split
from rlpo.settings import build_market, plain
from rlpo.training.folder import refuse_occupied
from rlpo.training.schedule import Schedule
from rlpo.training.summary import show_choices, show_data, show_next_steps

_FILE_KEYS = ("path", "signals", "risk_free", "membership")


def train(config: DictConfig) -> float | None:
    """Do one job, and return its validation score, which a tuner maximises."""
    settings = plain(config)
    hydra = HydraConfig.get()
    in_sweep = hydra.mode == RunMode.MULTIRUN
    check_number("seed", settings["seed"], at_least=0, whole=True)
    check_flag("resume", settings["resume"])
    rules = call_with_keys(Rules, "env", settings["env"])
    split = call_with_keys(Split, "split", settings["split"])
    schedule = call_with_keys(Schedule, "train", settings["train"])
    check_flag("evaluate", settings["evaluate"])
    uses_hydras = in_sweep or (settings["run_dir"] is None and hydra.run.dir != ".")
    named = hydra.runtime.output_dir if uses_hydras else settings["run_dir"]
    path = None if named is None else Path(str(named)).expanduser()
    if path is not None:
        refuse_occupied(path, settings["resume"])
    agent = components.from_groups(settings, trust=True)
    exchange = Exchange(build_market(settings["data"]), rules)
    if not in_sweep:
        show_data(exchange.market)

    from rlpo.training.fitting import Job, new_folder

    job = Job(
        exchange=exchange,
        split=split,
        agent=agent,
        schedule=schedule,
        seed=settings["seed"],
        device=settings["device"],
        path=path or new_folder(),
        data_settings=_with_absolute_paths(settings["data"]),
    )
    folds = job.train(resume=settings["resume"], progress=not in_sweep)
    show_choices(job.path, folds)
    if settings["evaluate"]:
        from rlpo.evaluate import evaluate

        evaluate({"run": job.path, "seed": job.seed, "trust": True})
    if not in_sweep:
        show_next_steps(job.path, split, evaluated=settings["evaluate"])
    return folds[0].validation_score


def _with_absolute_paths(data: dict[str, Any]) -> dict[str, Any]:
    """So that the run finds its data from any folder."""
    paths = {key: data[key] for key in _FILE_KEYS if data.get(key) is not None}
    return data | {key: str(Path(str(path)).expanduser().absolute()) for key, path in paths.items()}


def main() -> None:
    """Run the command. In a sweep, `run_dir` is the folder of the jobs' folders."""
    if is_sweep():
        sys.argv[1:] = [
            "hydra.sweep.dir=" + a.removeprefix("run_dir=") if a.startswith("run_dir=") else a
            for a in sys.argv[1:]
        ]
    run_command("train", train)


if __name__ == "__main__":
    main()
