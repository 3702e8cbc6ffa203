"""The public distributions: a file for each, which spells out its methods' arguments.

Each method makes a `frozen.Frozen` distribution from its parameters, which does the work.
"""
