"""Judging an index, whatever made it.

Three questions are asked of every one, a file to each:

- `ground`: does each year cover the same ground once?
- `determined`: how much of it comes from cells whose predictor the data do not determine?
- `magnitude`: is it of the order of the catches that were seen?

`records` looks for slips in the fitted table, which bend an index in ways that those cannot see.
`categories` looks at the rows of a model in which each tow has one for every age.
The answers are `doubts`. benchmarks/false_alarms.py counts how often ordinary work raises one.
"""
