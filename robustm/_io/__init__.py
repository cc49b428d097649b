"""Files in and out: tables as people save them, and outputs written whole."""

from robustm._io.output import check_output, write_whole
from robustm._io.reader import describe_reading, read_like, read_table
