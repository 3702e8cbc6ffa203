"""What a term is built from."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cpgbayes.formulas.evaluate import Evaluator
from cpgbayes.formulas.syntax import Node
from cpgbayes.meshes import Mesh

# A basis or a mesh, as the named arrays that a saved fit stores.
Arrays = Mapping[str, np.ndarray]


class BuildContext(NamedTuple):
    """What the terms of one formula are built from.

    Attributes
    ----------
    evaluator : Evaluator
        Evaluates the formula's expressions on the training rows.
    mesh : Mesh or None
        The user's `mesh` argument, not yet checked.
    saved : mapping
        By label, what `Term.learnt` gave when the model was saved. It is empty for a new model.
    model_calls : sequence of Node
        The calls of all the model's formulas, for what terms share across them.
    """

    evaluator: Evaluator
    mesh: Mesh | None
    saved: Mapping[str, Arrays]
    model_calls: Sequence[Node] = ()
