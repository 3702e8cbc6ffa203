"""A small simulated table, and a short way to build a design on it."""

import itertools

import numpy as np
import pandas as pd

from cpgbayes.formulas import Design, parse_formula


def crossed():
    cells = itertools.product("pq", "uvw", range(2001, 2007))
    table = pd.DataFrame(cells, columns=["a", "b", "year"], index=range(100, 136))
    rng = np.random.default_rng(1)
    return table.assign(x=rng.uniform(1, 3, 36), z=rng.normal(size=36), y=rng.gamma(2, size=36))


def build(text, table=None, frequency=None, functions=None):
    formula = parse_formula(text, response=False, functions=functions)
    return Design(formula, crossed() if table is None else table, frequency)


def dense(text, table=None, **options):
    return build(text, table, **options).training.fixed.toarray()
