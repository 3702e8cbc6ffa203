"""Analyses that take several fits."""
