"""Bringing a user's own term back from PyMC; `description.added` says how a fit carries it.

`graph` runs the user's functions on one table. `evaluator` makes sure that they mean the same on
any other. `binding` checks them against a trace or a saved fit. `other_rows` does what can be
done for ``to_pymc(data=...)``, where PyMC makes the predictions.
"""
