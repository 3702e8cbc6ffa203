"""Reading tables as people save them, and writing them safely.

`reading` recognises a file's format. Text (`decoding`, `delimited`) and workbooks (`excel`) become
cells of text, among which `layout` and `stacked` find the table, and to which `cells` gives types.
Parquet and R files (`rfiles`, `rparser`) have typed columns already.
"""

from cpgbayes.tables.decoding import decode_text, read_bytes
from cpgbayes.tables.permissions import shield_folder
from cpgbayes.tables.reading import read_table
from cpgbayes.tables.writing import (
    atomic_path,
    make_folder,
    portable_names,
    replace_file,
    write_csv,
)

__all__ = [
    "atomic_path",
    "decode_text",
    "make_folder",
    "portable_names",
    "read_bytes",
    "read_table",
    "replace_file",
    "shield_folder",
    "write_csv",
]
