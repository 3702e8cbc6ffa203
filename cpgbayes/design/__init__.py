"""From a formula and a table to design matrices."""

from cpgbayes.design.columns import numeric_column, select_rows
from cpgbayes.design.formula import Formula, parse_formula
from cpgbayes.design.groups import Group
from cpgbayes.design.matrices import Design, FixedTerm, Matrices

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
