"""The files of SPSS (.sav, .zsav, .por) and SAS (.sas7bdat, .xpt), through pyreadstat."""

import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import pandas as pd

from robustm._io.formats import labelled
from robustm._io.options import Options, Reading
from robustm._io.source import Source
from robustm._runtime import require
from robustm.exceptions import ReadError

ToTimes = Callable[[pd.Series, str], pd.Series]

# Both programs store times as counts, which only the display format tells from other numbers.
_SPSS_DATES = "[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR"
_SAS_DATETIMES = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|YEAR|WKDATX|YYQC)|NLDATM\w*|([BE]|IS)8601D[NTXZ]"
)
_SAS_DATES = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]|WORDDAT[EX]"
    r"|JULIAN|NLDATE\w*|([BE]|IS)8601DA|EURDF(DD|DE|MY|WDX|WKX)"
)
_SAS_TIMES = "TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|([BE]|IS)8601TM"
# pyreadstat passes the name of an encoding to iconv, which spells these otherwise than Python.
_ICONV = {"mac-roman": "macintosh", "mac-latin2": "mac-centraleurope", "shift-jis": "shift_jis"}
_RECORD_BYTES = 80  # of a transport file
# One damaged byte can crash pyreadstat, so it runs in a process of its own.
_CHILD = """
import io, pickle, sys
sys.path[:], reader, data, keywords = pickle.load(sys.stdin.buffer)
import pyreadstat
columns, meta = getattr(pyreadstat, reader)(io.BytesIO(data), **keywords)
pickle.dump((dict(columns), vars(meta)), sys.stdout.buffer)
"""


def read_sav(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    parsed = _parse("read_sav", source.data, "SPSS file", encoding=options.encoding)
    return _typed(*parsed, _spss_times, reading)


def read_por(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    return _typed(*_parse("read_por", source.data, "SPSS portable file"), _spss_times, reading)


def read_sas7bdat(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    parsed = _parse("read_sas7bdat", source.data, "SAS file", encoding=options.encoding)
    return _typed(*parsed, _sas_times, reading)


def read_xpt(source: Source, options: Options, reading: Reading) -> pd.DataFrame:
    """Read one member of a transport file; pyreadstat would run on into the next."""
    library, *members = re.split(rb"(?=HEADER RECORD\*{7}MEMB)", source.data)
    if not members:
        raise ReadError("this SAS transport file holds no table.")
    ends = [200 if member[20:26] == b"MEMBV8" else 176 for member in members]
    names = [x[168:end].decode("latin-1").strip() for x, end in zip(members, ends, strict=True)]
    chosen = labelled.choose_table(names, options.sheet)
    reading.facts["sheet"], member = names[chosen], members[chosen]
    frame, meta = _parse(
        "read_xport", library + member, "SAS transport file", encoding=options.encoding
    )
    # The format has no count of rows, so a file that was cut off shows only by what is left over.
    start = member.find(b"HEADER RECORD*******OBS") + _RECORD_BYTES
    end = start + len(frame) * sum(meta.variable_storage_width.values())
    if len(member) % _RECORD_BYTES or member[end:].strip(b" \0"):
        raise ReadError(f"this SAS transport file is cut off after row {len(frame)}.")
    return _typed(frame, meta, _sas_times, reading)


def _parse(reader: str, data: bytes, kind: str, **options: Any) -> tuple[pd.DataFrame, Any]:
    """Read the file; whatever it declares as missing is NaN."""
    require("pyreadstat", extra="stats", purpose=f"Reading this {kind}")
    # pyreadstat's own conversion of times makes 12 hours of 36.
    keywords = options | {"disable_datetime_conversion": True, "output_format": "dict"}
    if encoding := options.get("encoding"):
        name = re.sub(r"^iso(?=\d)", "iso-", encoding.replace("_", "-"))
        keywords["encoding"] = _ICONV.get(name, name)
    request = pickle.dumps((sys.path, reader, data, keywords))
    child = subprocess.run([sys.executable, "-P", "-c", _CHILD], input=request, capture_output=True)
    if child.returncode == 0:
        columns, meta = pickle.loads(child.stdout)
        return pd.DataFrame(columns), SimpleNamespace(**meta)
    said = child.stderr.decode(errors="replace").strip().splitlines()
    cause = said[-1] if said and child.returncode == 1 else "pyreadstat crashed on it"
    if options and re.search("encoding|decode|character set", cause):
        raise ReadError(
            f"its text cannot be decoded ({cause}). Set the option encoding to the one in which "
            "the file was saved, such as 'cp1252'."
        )
    raise ReadError(f"this is not a readable {kind} ({cause}).")


def _typed(frame: pd.DataFrame, meta: Any, to_times: ToTimes, reading: Reading) -> pd.DataFrame:
    columns = {}
    for name, values in frame.items():
        labels = meta.variable_value_labels.get(name, {})
        if meta.readstat_variable_types[name] == "string":
            values = values.mask(values.isna() | ((values == "") & ("" not in labels)))
        else:
            shown_as = (meta.original_variable_types.get(name) or "").upper().rstrip("0123456789.")
            values = to_times(values.astype(float), shown_as)
        columns[name] = labelled.with_value_labels(values, labels, str(name), reading)
    return labelled.keep_variable_labels(pd.DataFrame(columns), meta.column_names_to_labels)


def _spss_times(values: pd.Series, shown_as: str) -> pd.Series:
    if re.fullmatch(_SPSS_DATES, shown_as):
        return labelled.moments(values, "1582-10-14")
    return labelled.durations(values) if re.fullmatch("[DM]?TIME", shown_as) else values


def _sas_times(values: pd.Series, shown_as: str) -> pd.Series:
    if re.fullmatch(_SAS_DATES, shown_as):
        return labelled.moments(values * labelled.SECONDS_IN_DAY, "1960-01-01")
    if re.fullmatch(_SAS_DATETIMES, shown_as):
        return labelled.moments(values, "1960-01-01")
    return labelled.durations(values) if re.fullmatch(_SAS_TIMES, shown_as) else values
