"""What a trace carries in ``constant_data`` to say which model and data it is of."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from cpgbayes.analysis.describe import prior_lines
from cpgbayes.description import Structure
from cpgbayes.description.structure import Rows

NAME, DIM = "model_facts", "model_fact"
# The key in a result's `info` that lists the predictors to which `extra` added.
EXTRA = "extra"
RESPONSE, DESIGN = "the response", "the covariates, offsets and weights"


def extra_name(slot: str) -> str:
    """Name the mean over the rows of what `extra` adds to a predictor."""
    return f"extra_{slot}_mean"


def of_model(
    structure: Structure,
    extended: Iterable[str],
    data: tuple[Rows, np.ndarray | None, np.ndarray | None] | None = None,
) -> xr.DataArray:
    """Return statements about a model as labels, and checksums of its data as values.

    `data` holds rows, responses and frequencies, where they are not the model's own.
    """
    rows, y, frequency = data or (structure.training, structure.observed, structure.frequency)
    by_row, by_column = (1.5 + np.sin(np.arange(n) ** 2.0) for n in (len(rows), structure.size))
    columns = [abs(x) @ by_column for x in rows.matrices] + [*rows.offsets, rows.link_offset]
    weights = by_row * (1.0 if frequency is None else frequency)
    design = sum((k + 1) * weights @ np.abs(np.arcsinh(x)) for k, x in enumerate(columns))
    link = "its own link" if structure.link is None else f"link power {structure.link.power:g}"
    slots = ", ".join(slot.name for slot in structure.family.slots)
    statements = [
        f"family {structure.family.name} ({slots}) with {link}",
        *(
            f"{slot.name}: {predictor.design.formula.text}"
            for slot, predictor in zip(structure.family.slots, structure.predictors, strict=True)
            if predictor.design is not None
        ),
        *(
            f"{item.name} = {item.fixed:.6g}"
            for item in structure.parameters
            if item.fixed is not None
        ),
        *(f"{name} ~ {prior}" for name, prior in prior_lines(structure)),
        *map(extra_name, extended),
    ]
    values = {
        **dict.fromkeys(statements, 1.0),
        RESPONSE: 0.0 if y is None else np.nansum(by_row * y.T),
        DESIGN: design,
    }
    return xr.DataArray(list(values.values()), {DIM: list(values)}, DIM, NAME)
