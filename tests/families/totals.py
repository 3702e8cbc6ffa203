"""Calls a likelihood's routine with a list of inputs."""

import numpy as np


def total(likelihood, inputs):
    """Return the log-likelihood and its gradient, shaped like `inputs`."""
    lengths = [np.size(x) for x in inputs]
    value, gradient = likelihood.routine(lengths)(np.hstack(inputs))
    parts = np.split(gradient, np.cumsum(lengths)[:-1])
    return value, [part.reshape(np.shape(x)) for part, x in zip(parts, inputs, strict=True)]
