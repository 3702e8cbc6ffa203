"""What a trace carries in ``constant_data`` to say which model and data it is of."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from cpgbayes.analysis.describe import prior_lines
from cpgbayes.bridge.variables import safe_name
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows

NAME = "model_facts"
DIM = "model_fact"
# The labels of the two checksums.
RESPONSE = "the response"
DESIGN = "the covariates, offsets and weights"


def extra_name(slot: str) -> str:
    """Name the mean over the rows of what `extra` adds to a predictor."""
    return f"extra_{slot}_mean"


def extra_sums(slot: str, rows: int) -> dict[str, np.ndarray]:
    """Return the names and weights of the sums over rows that a trace keeps of what `extra` adds.

    By them `Model.from_idata` tells that it has been given the function that was sampled.
    """
    return {
        extra_name(slot): np.full(rows, 1 / rows),
        f"extra_{slot}_checksum": _checksum_weights(rows) / rows,
    }


def mean_name(structure: Structure) -> str:
    """Name the variable that holds each row's expected response."""
    return f"{safe_name(structure.response)}_mean"


def of_model(
    structure: Structure,
    extended: Iterable[str],
    data: tuple[Rows, np.ndarray | None, np.ndarray | None] | None = None,
) -> xr.DataArray:
    """Return statements about a model as labels, and checksums of its data as values.

    `extended` names the predictors to which the user has added a term. `data` holds rows,
    responses and frequencies, where they are not the model's own.
    """
    rows, y, frequency = data or (structure.training, structure.observed, structure.frequency)
    statements = [*_statements(structure), *map(extra_name, extended)]
    values = dict.fromkeys(statements, 1.0)
    values[RESPONSE] = 0.0 if y is None else np.nansum(_checksum_weights(len(rows)) * y.T)
    values[DESIGN] = _design_checksum(structure, rows, frequency)
    return xr.DataArray(list(values.values()), {DIM: list(values)}, DIM, NAME)


def _statements(structure: Structure) -> list[str]:
    """Return a line for the family, and for each formula, fixed value and prior."""
    family = structure.family
    link = "its own link" if structure.link is None else f"link power {structure.link.power:g}"
    if family.own_link is not None:
        link = f"the {family.own_link} link"
    slot_names = ", ".join(slot.name for slot in family.slots)
    lines = [f"family {family.name} ({slot_names}) with {link}"]
    for slot, predictor in zip(family.slots, structure.predictors, strict=True):
        if predictor.design is not None:
            lines.append(f"{slot.name}: {predictor.design.formula.text}")
    for parameter in structure.parameters:
        if parameter.fixed is not None:
            lines.append(f"{parameter.name} = {parameter.fixed:.6g}")
    lines.extend(f"{name} ~ {prior}" for name, prior in prior_lines(structure))
    return lines


def _checksum_weights(count: int) -> np.ndarray:
    """Return positive weights without a pattern, so that a checksum notices a change of order."""
    return 1.5 + np.sin(np.arange(count) ** 2.0)


def _design_checksum(structure: Structure, rows: Rows, frequency: np.ndarray | None) -> float:
    """Return a weighted sum, which unlike a hash can be compared up to rounding."""
    column_weights = _checksum_weights(structure.size)
    row_weights = _checksum_weights(len(rows)) * (1.0 if frequency is None else frequency)
    parts = [abs(matrix) @ column_weights for matrix in rows.matrices]
    parts += [*rows.offsets, rows.link_offset, *rows.known]
    # The arcsinh keeps a covariate in large units from hiding the others.
    return sum(
        number * row_weights @ np.abs(np.arcsinh(part)) for number, part in enumerate(parts, 1)
    )
