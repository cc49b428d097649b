#!/usr/bin/env bash
# Writes this folder's xls and ods files with LibreOffice. Run here, with XlsxWriter installed.
set -euo pipefail
python - <<'PYTHON'
import datetime, xlsxwriter

with xlsxwriter.Workbook("sheets.xlsx") as book:
    day, took = (book.add_format({"num_format": f}) for f in ("yyyy-mm-dd hh:mm", "[h]:mm:ss"))
    book.add_worksheet("Cover").write("A1", "Read me")
    data = book.add_worksheet("Data")
    data.write("A1", "Trial 7")
    data.write_row("B3", ["y", "n", "twice", "dose", "day", "took"])
    data.write_column("B4", [1.234, None, -2.5])
    data.write_column("C4", [1, 2, 3])
    for row in (4, 5, 6):
        data.write_formula(f"D{row}", f"=C{row}*2", None, "")
    data.write_column("E4", ["None", "Z\u00fcrich", "Low "])
    data.write_column("F4", [datetime.datetime(2024, 1, n, 4 * n - 4) for n in (1, 2, 3)], day)
    data.write_column("G4", [0.0625, 0.5, 1.5], took)
    data.write("B8", "Source: the field book")
    errors = book.add_worksheet("Errors")
    errors.write_column("A1", ["y", 1, 2, 3, 4])
    errors.write_column("B1", ["x", 1, None, None, 4])
    errors.write_formula("B3", "=1/0", None, "")
    errors.write_formula("B4", "=NA()", None, "")
    errors.hide()
PYTHON
for format in xls ods; do soffice --headless --convert-to $format sheets.xlsx; done
rm sheets.xlsx
