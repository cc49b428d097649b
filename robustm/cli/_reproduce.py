"""``robustm reproduce``."""

import argparse
import os
from pathlib import Path

from robustm._arguments import check_count
from robustm._display.blocks import Facts, Prose
from robustm._display.render.export import as_csv
from robustm._display.render.text import render_text
from robustm._io import check_output, write_whole
from robustm.exceptions import InputError

# Listed here too, so that the help needs none of the simulation's imports.
_NAMES = ("risk", "tuning", "discrete", "designs", "gamma", "growth", "ridge")
_OUTPUTS = (".csv", ".txt", ".png")

EXAMPLES = """experiments, from Bellec and Koriyama (JMLR 26, 2025):
  risk      the risk, its estimate and its limit against the threshold
  tuning    the tuned risk against the oracle, as the noise grows
  discrete  the same as risk, with the noise 3 floor(t(2))
  designs   Rademacher, uniform and t(4) predictors
  gamma     p / n rising toward 1
  growth    the rate at which the spread shrinks as n grows
  ridge     the vanishing ridge penalty of the proof

examples:
  robustm reproduce all --quick
  robustm reproduce tuning --workers 4 --out results
  robustm reproduce gamma --replications 20"""


def add_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "experiment", choices=(*_NAMES, "all"), metavar="EXPERIMENT", help="one below, or all"
    )
    command.add_argument("--quick", action="store_true", help="a small version, in seconds")
    command.add_argument(
        "--out",
        default="reproduction",
        metavar="DIR",
        help="the folder for the results; a run resumes from it (default: reproduction)",
    )
    command.add_argument(
        "--replications", type=int, metavar="N", help="for each setting (default: the paper's)"
    )
    command.add_argument(
        "--workers", type=int, metavar="N", help="processes; -1 for one a core (default: 1)"
    )
    command.add_argument("--seed", type=int, default=0, metavar="S", help="(default: 0)")


def run(options: argparse.Namespace) -> None:
    from robustm.simulation._runner import check_workers

    names = _NAMES if options.experiment == "all" else (options.experiment,)
    # Refuse before the work what would only fail after it.
    if options.replications is not None:
        check_count("--replications", options.replications, least=2)
    check_count("--seed", options.seed, least=0)
    check_workers("--workers", options.workers)
    folder = _made_folder(options.out)
    stems = {name: folder / (f"{name}-quick" if options.quick else name) for name in names}
    for stem in stems.values():
        for suffix in _OUTPUTS:
            check_output(stem.with_suffix(suffix))
    for place, (name, stem) in enumerate(stems.items()):
        print("\n" * (place > 0) + _reproduce(name, stem, options), end="", flush=True)


def _made_folder(name: str) -> Path:
    folder = os.path.expanduser(name)
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {name!r}: {error.strerror}.") from error
    return Path(folder)


def _reproduce(name: str, stem: Path, options: argparse.Namespace) -> str:
    """Run one experiment, write its three files, and return its claims as text."""
    from robustm._display.plots.experiments import experiment_png
    from robustm.simulation import replicate
    from robustm.simulation._experiments import EXPERIMENTS, caption

    experiment = EXPERIMENTS[name]
    plan = experiment.quick if options.quick else experiment.full
    plan = plan._replace(replications=options.replications or plan.replications)
    frame = replicate(
        experiment.task,
        plan.replications,
        settings=plan.settings,
        seed=options.seed,
        n_jobs=options.workers,
        checkpoint=stem.with_suffix(f".seed{options.seed}.jsonl"),
    )
    table, claims, panels = experiment.summarise(frame)
    sizes = caption(plan, options.seed)
    blocks = Prose(experiment.title, [sizes]), Facts("Claimed, and measured", claims)
    text = "\n".join(render_text([block]) for block in blocks) + "\n"
    note = f"{sizes}. Bands hold the middle 80% of replications, around the median."
    write_whole(stem.with_suffix(".csv"), as_csv(table))
    write_whole(stem.with_suffix(".txt"), text)
    write_whole(stem.with_suffix(".png"), experiment_png(experiment.title, note, panels))
    return text
