"""Limits on the size of files, formulas and designs, all well above real use.

Each is checked before the memory that it guards is taken.
"""

from cpgbayes.errors import InputError

FILE_BYTES = 2_000_000_000  # on disk, and again once unpacked
MODEL_FILE_CHARACTERS = 1_000_000
TABLE_CELLS = 500_000_000
TABLE_COLUMNS = 20_000

FORMULA_CHARACTERS = 20_000
FORMULA_DEPTH = 50
FORMULA_TERMS = 2_000
POLYNOMIAL_DEGREE = 25
SPLINE_COLUMNS = 200

# Coefficients, and random effects outside the largest term, share one dense matrix.
DENSE_PARAMETERS = 6_000
EFFECTS_PER_LEVEL = 50
DESIGN_ENTRIES = 200_000_000  # rows times stored values per row


def check_limit(subject: str, size: int, unit: str, limit: int, remedy: str) -> None:
    """Raise an `InputError` if `size` is past `limit`; `subject` opens the sentence."""
    if size > limit:
        raise InputError(f"{subject} {size:,} {unit}; the limit is {limit:,}. {remedy}")


def check_entries(term: str, rows: int, per_row: int) -> None:
    """Refuse a term that makes the design too large to hold."""
    check_limit(
        f"With {term}, the design for {rows:,} rows has",
        rows * per_row,
        "stored values",
        DESIGN_ENTRIES,
        "Use fewer numeric columns in the term, or fewer rows.",
    )


def check_parameters(term: str, count: int) -> None:
    """Refuse a term that takes the dense part of the model past its limit."""
    check_limit(
        f"With {term}, the model has at least",
        count,
        "coefficients and random effects outside its largest random term",
        DENSE_PARAMETERS,
        "If a continuous column is being used as a factor, use it as a number; "
        "one factor with very many levels can be a random term, as in (1|g).",
    )
