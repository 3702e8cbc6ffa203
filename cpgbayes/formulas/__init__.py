"""From a formula and a table to design matrices."""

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
