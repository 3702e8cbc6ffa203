"""How abundance has changed, and what standardising did.

An index is made in four steps, which `standardise` runs in turn:

1. `plan` turns the user's `options` into an `IndexPlan`: the cells, the effort and the terms.
2. `totals` does the arithmetic, and `sources` tallies which cells the sums came from.
3. `guards` judges the plan and the sums, and returns `doubts`, which are plain data.
4. `wording` makes every sentence from the plan and the doubts.

A `composition` is such an index with a series for each of its `categories`, and then their shares.
"""
