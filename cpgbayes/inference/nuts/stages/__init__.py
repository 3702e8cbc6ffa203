"""The stages from which the sampler's log-density is built; `tape` gives their rules.

Each is written in four parts: its data, its forward kernel, its adjoint, and the function that
records it on a `Tape`. tests/inference/nuts/test_stages.py holds each adjoint against finite
differences, by itself.
"""
