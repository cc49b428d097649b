"""Advice that was written for Python, in the command's own flags."""

import re
import shlex

_READING = (
    "sep decimal encoding sheet skip_footer skip header_rows header row_names na_values dayfirst "
    "keep_case"
)
_MODEL = (
    "target loss method threshold rule penalty strength unpenalized leverage_points groups panel "
    "time weights freq_weights sampling_weights strata fpc subset missing tau cov_type"
)
_OPTION = re.compile(
    rf"\b[Tt]he option ({_READING.replace(' ', '|')})\b( to true or false| to true| to false)?"
)
_VALUE = r"""("[^"]*"|'[^']*'|\([^()]*\)|\[[^\[\]]*\]|[\d.]*\d)?"""
_KEYWORD = re.compile(rf"(?<![\w(])({_MODEL.replace(' ', '|')})={_VALUE}")
_CALLS = {
    r", or call with_cov\([^()]*\)": "",
    r'call with_cov\("(\w+)"\)': r"pass --cov \1",
    r'rlm\(method="MM"\)': "--method MM",
    r"rlm_adaptive with ": "",
    r"\brlm_adaptive(?:'s)?(?![(\w])": "the default fit",
}


def in_flags(advice: str) -> str:
    """Users' own text stands in single quotes, and is left alone."""
    parts = re.split(r"((?<![\w=])'[^']*')", advice)
    return "".join(part if k % 2 else _translated(part) for k, part in enumerate(parts))


def _translated(text: str) -> str:
    for pattern, instead in _CALLS.items():
        text = re.sub(pattern, instead, text)
    return _KEYWORD.sub(_keyword, _OPTION.sub(_option, text))


def _option(found: re.Match[str]) -> str:
    name = found[1].replace("_", "-")
    forms = {" to true or false": f"--{name} or --no-{name}", " to false": f"--no-{name}"}
    return f"{found[0][:3]} option {forms.get(found[2], f'--{name}')}"


def _keyword(found: re.Match[str]) -> str:
    flag, value = "--" + found[1].removesuffix("_type").replace("_", "-"), found[2] or ""
    if value[:1] in ("(", "["):
        value = (
            '"' + ",".join(re.findall(r'"([^"]*)"', value) or re.findall(r"[\d.]+", value)) + '"'
        )
    value = shlex.quote(value[1:-1]) if value[:1] == '"' else value
    return f"{flag} {value}".rstrip()
