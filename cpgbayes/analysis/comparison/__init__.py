"""Fits set against each other, and against refits with fewer rows or terms."""
