"""Numbers as people read them."""

import math


def number(value: float, digits: int = 4) -> str:
    """Write significant digits, with an exponent only for the very small and very large."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value == 0:
        return "0"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.split("e")[1])
    return f"{value:.{max(digits - 1 - exponent, 0)}f}" if -4 <= exponent < 8 else scientific


def resolved(value: float, error: float) -> str:
    """Write a value with enough digits to tell it from one a standard error away."""
    if not (math.isfinite(value) and value and 0 < error < math.inf):
        return number(value)
    needed = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return number(value, min(max(needed, 4), 7))


def statistic(value: float) -> str:
    if not math.isfinite(value):
        return number(value)
    return f"{value:.2f}" if abs(value) < 1e4 else f"{value:.1e}"


def p_value(value: float) -> str:
    if math.isnan(value):
        return "NA"
    return "<2e-16" if value < 2e-16 else f"{value:.1e}" if value < 1e-4 else f"{value:.4f}"


def degrees(df: float) -> str:
    if math.isnan(df):
        return "NA"
    return f"{df:,.0f}" if df >= 100 or float(df).is_integer() else f"{df:.1f}"


def percent(share: float) -> str:
    """Write a share, so that some is never shown as none, nor most as all."""
    if 0.095 < share < 0.99 or share in (0, 1):
        return f"{share:.0%}"
    return f"{number(100 * share, 2)}%" if share < 0.5 else f"{min(share, 0.999):.1%}"


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


def f_test(value: float, pvalue: float, df_num: int, df_denom: float) -> str:
    relation = "< 2e-16" if pvalue < 2e-16 else f"= {p_value(pvalue)}"
    return f"F = {number(value)} on {df_num:,} and {degrees(df_denom)} df, p {relation}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: list[str], most: int = 3) -> str:
    """Join the first few names, and count the rest."""
    if len(names) > most + 1:
        return f"{', '.join(names[:most])} and {len(names) - most:,} more"
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
