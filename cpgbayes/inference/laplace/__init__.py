"""The quick fits: Laplace's approximation, its maximum, and the intervals around it.

Read from the top down:

- `estimate` runs a fit, with `wald`, `profile`, `separation` and `diagnostics` for its summary.
- `objective` is what is minimised. `modes` searches it from several `starts`, each by `newton`, and
  `hessian` measures the curvature at the end.
- `marginal` is the likelihood with the `latent` values integrated out. It finds their `mode`, gives
  a `curvature` to step by, and `spread`s the parameters' errors over the effects.
"""
