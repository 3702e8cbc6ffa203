"""Limits on the size of files, formulas and designs, all well above real use.

Each is checked before the memory that it guards is taken. Within them, work is still refused if
it would take more memory than this process may have.
"""

from cpgbayes.errors import InputError
from cpgbayes.memory import memory_allowance

FILE_BYTES = 2_000_000_000  # on disk, and again once unpacked
MODEL_FILE_CHARACTERS = 1_000_000
COAST_BYTES = 200_000_000  # of GeoJSON, once unpacked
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
FACTOR_ENTRIES = 2**32

# The least memory that a fit takes for each thing counted, in bytes.
_BYTES_PER_DESIGN_ENTRY = 24  # a value and its column, in the design and in its transpose
_BYTES_PER_COEFFICIENT_PAIR = 32  # the information, its factor, its inverse and a working copy
_BYTES_PER_EFFECT = 200  # its name, and its rows of the precision
_BYTES_PER_FACTOR_ENTRY = 80  # a fit holds several factors and selected inverses at once
# Smaller needs are not worth asking the system about.
_NEGLIGIBLE_BYTES = 20_000_000


def check_limit(subject: str, size: int, unit: str, limit: int, remedy: str) -> None:
    """Raise an `InputError` if `size` is past `limit`; `subject` opens the sentence."""
    if size > limit:
        raise InputError(f"{subject} {size:,} {unit}; the limit is {limit:,}. {remedy}")


def check_memory(subject: str, needed: int, remedy: str) -> None:
    """Raise an `InputError` if `needed` bytes are more than this process may take.

    `subject` is a sentence that says what is large.
    """
    if needed <= _NEGLIGIBLE_BYTES:
        return
    allowance = memory_allowance()
    if needed > allowance.size:
        raise InputError(
            f"{subject} That would take about {needed / 1e9:,.2f} GB of memory, and "
            f"{allowance.source} {allowance.size / 1e9:,.2f} GB. {remedy}"
        )


def check_entries(term: str, rows: int, per_row: int) -> None:
    """Refuse a term that makes the design too large to hold."""
    subject = f"With {term}, the design for {rows:,} rows has"
    count = rows * per_row
    remedy = "Use fewer numeric columns in the term, or fewer rows."
    check_limit(subject, count, "stored values", DESIGN_ENTRIES, remedy)
    check_memory(f"{subject} {count:,} stored values.", _BYTES_PER_DESIGN_ENTRY * count, remedy)


def check_parameters(term: str, count: int) -> None:
    """Refuse a term that makes the coefficients too many."""
    subject = f"With {term}, the model has at least"
    remedy = (
        "If a continuous column is being used as a factor, use it as a number; "
        "a factor with very many levels can be a random term, as in (1|g)."
    )
    check_limit(subject, count, "coefficients", COEFFICIENTS, remedy)
    needed = _BYTES_PER_COEFFICIENT_PAIR * count**2
    check_memory(f"{subject} {count:,} coefficients.", needed, remedy)


def check_effects(term: str, count: int) -> None:
    """Refuse a term that has too many effects, as one whose time is in seconds would."""
    remedy = "It has one for every whole time in its span, so count time in larger steps."
    check_limit(f"{term} has", count, "effects", EFFECTS_PER_TERM, remedy)
    check_memory(f"{term} has {count:,} effects.", _BYTES_PER_EFFECT * count, remedy)


def check_factor(unknowns: int, stored: int) -> None:
    """Refuse a sparse factorisation that the memory cannot hold."""
    subject = f"The {unknowns:,} random effects are so interlinked that their Cholesky factor has"
    remedy = (
        "Use a coarser mesh, independent years in place of linked ones, or fewer crossed terms "
        "with many levels."
    )
    check_memory(f"{subject} {stored:,} entries.", _BYTES_PER_FACTOR_ENTRY * stored, remedy)
    check_limit(subject, stored, "entries", FACTOR_ENTRIES, remedy)
