"""A warning for a PyMC model of other rows, in which the user's functions run on those alone."""

import numpy as np
import pandas as pd

from cpgbayes.analysis.specification import Specification
from cpgbayes.bridge.added.evaluator import are_close
from cpgbayes.bridge.added.graph import TermGraph, UsersFunctions
from cpgbayes.bridge.pymc_extra import Extra, functions_by_slot
from cpgbayes.bridge.pymc_rows import state_coordinates
from cpgbayes.errors import InputError
from cpgbayes.findings import warn, warning


def warn_if_another_term(model: Specification, table: pd.DataFrame, extra: Extra) -> None:
    """Warn if the functions mean something else on `table` than on the model's own rows."""
    by_slot = functions_by_slot(model.structure, extra)
    functions = UsersFunctions(by_slot, None, state_coordinates(model.structure))
    data = model.whole_table()
    try:
        graph = TermGraph(functions, data)
        # There are no draws, but any values will do that tell the elements apart.
        rng = np.random.default_rng(0)
        values = {name: rng.uniform(0.2, 0.8, (1, *shape)) for name, shape in graph.shapes.items()}
        on_data = graph.evaluate(values, 1)
    except InputError:
        return  # They need our variables, or particular values of their own.

    functions = functions._replace(shapes=graph.shapes)
    try:
        alone = TermGraph(functions, table).evaluate(values, 1)
        if are_close(alone, on_data):
            return
        both = pd.concat([data, table], join="inner", ignore_index=True)
        together = TermGraph(functions, both).evaluate(values, 1)
        if are_close(together, np.concatenate([on_data, alone], axis=2)):
            return
    except InputError:
        pass  # Its variables have other shapes there, so the draws do not fit them.
    message = (
        "What `extra` adds to a row depends on the other rows that its function is given, as when "
        "it numbers their levels or centres by their mean. So on `data` it is another term, and "
        "predictions from draws of the model's own rows would be wrong."
    )
    advice = (
        "Work the levels and means out once, outside the function, or predict with "
        "model.from_idata(idata, extra=...)."
    )
    warn(warning("extra-changes-meaning", message, advice))
