"""What summaries, warnings and reports say."""

from robustm._display.blocks import Block
from robustm._display.wording import fit_summary, penalty_summary, quantile_summary


def summary_blocks(fit: fit_summary.Described) -> list[Block]:
    if "tau" in fit:
        return quantile_summary.summary_blocks(fit)
    return (penalty_summary if "strength" in fit else fit_summary).summary_blocks(fit)
