"""From a formula and a table to design matrices.

1. `syntax` parses the text into a tree, and `algebra` expands the tree into terms. The result is
   a `Formula`, which knows no data.
2. `evaluate` computes each variable on a table, with the `functions` and `transforms` allowed.
3. `coding` turns the fixed terms into columns, and `aliasing` drops the redundant ones. `groups`
   does the like for terms such as ``(1|vessel)``.
4. A `Design` keeps what was learnt from the training rows, and gives `Matrices` for any rows.
"""

from cpgbayes.formulas.columns import numeric_column, select_rows
from cpgbayes.formulas.formula import Formula, parse_formula
from cpgbayes.formulas.groups import Group
from cpgbayes.formulas.matrices import Design, FixedTerm, Matrices

__all__ = [
    "Design",
    "FixedTerm",
    "Formula",
    "Group",
    "Matrices",
    "numeric_column",
    "parse_formula",
    "select_rows",
]
