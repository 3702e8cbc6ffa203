"""A family with its known inputs filled in, so that it can be tested like any other."""

import numpy as np


class WithKnown:
    """Repeats each of the `patterns` along the rows, as one of the family's known inputs."""

    def __init__(self, wrapped, *patterns):
        self.wrapped = wrapped
        self.patterns = patterns

    def __reduce__(self):
        return WithKnown, (self.wrapped, *self.patterns)

    def known(self, rows):
        return [np.resize(np.array(pattern, dtype=float), rows) for pattern in self.patterns]

    def _with_known(self, inputs, y=0.0):
        shape = np.broadcast_shapes(np.shape(y), *map(np.shape, inputs))
        return [*inputs, *self.known(shape[-1:])]

    def quantities(self):
        return {
            name: x._replace(function=lambda inputs, x=x: x.function(self._with_known(inputs)))
            for name, x in self.wrapped.quantities().items()
        }

    def __getattr__(self, name):
        found = getattr(self.wrapped, name)
        if name in ("invalid", "degenerate", "guess", "likelihood"):
            return lambda y, *rest: found(np.column_stack([y, *self.known(len(y))]), *rest)
        if name in ("logpdf", "derivatives", "tails", "deviance"):
            return lambda y, inputs: found(y, self._with_known(inputs, y))
        if name in ("draw", "mean", "variance"):
            return lambda inputs, *rest: found(self._with_known(inputs), *rest)
        return found
