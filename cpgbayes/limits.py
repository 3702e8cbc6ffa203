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

COEFFICIENTS = 6_000  # they share dense matrices
EFFECTS_PER_TERM = 5_000_000  # of a time series or a field, with its unobserved times
EFFECTS_PER_LEVEL = 50
DESIGN_ENTRIES = 200_000_000  # rows times stored values per row
# A fit holds a few factors and selected inverses at once.
_FACTOR_COPIES = 6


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
    """Refuse a term that makes the coefficients too many."""
    check_limit(
        f"With {term}, the model has at least",
        count,
        "coefficients",
        COEFFICIENTS,
        "If a continuous column is being used as a factor, use it as a number; "
        "a factor with very many levels can be a random term, as in (1|g).",
    )


def check_effects(term: str, count: int) -> None:
    """Refuse a term that has too many effects, as one whose time is in seconds would."""
    remedy = "It has one for every whole time in its span, so count time in larger steps."
    check_limit(f"{term} has", count, "effects", EFFECTS_PER_TERM, remedy)


def check_factor(unknowns: int, stored: int) -> None:
    """Refuse a sparse factorisation that the machine's memory cannot hold."""
    needed, memory = 8 * _FACTOR_COPIES * stored, min(memory_bytes(), 8 * _FACTOR_COPIES * 2**32)
    if needed > memory:
        raise InputError(
            f"The {unknowns:,} random effects are so interlinked that their Cholesky factor has "
            f"{stored:,} entries. Fitting would take about {needed / 1e9:,.1f} GB, and this "
            f"machine has {memory / 1e9:,.1f} GB. Use a coarser mesh, independent years in place "
            "of linked ones, or fewer crossed terms with many levels."
        )


def memory_bytes() -> int:
    """Return the size of this machine's memory."""
    import psutil

    return psutil.virtual_memory().total
