* Writes survey.por, a format that R cannot write. Run here: pspp write_por.sps.
DATA LIST LIST /income (F8.1) agree (F1) day (SDATE10) note (A4).
BEGIN DATA
1200 3 2024/01/02 a
-99 1 1960/02/29 ""
950.5 9 . NA
-8 2 2024/12/31 b
END DATA.
VARIABLE LABELS income "Monthly income".
MISSING VALUES income (-99 THRU -1) agree (9).
VALUE LABELS agree 1 "never" 2 "sometimes" 3 "always" 9 "unsure".
EXPORT OUTFILE="survey.por".
