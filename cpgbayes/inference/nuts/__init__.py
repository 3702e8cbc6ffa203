"""The full posterior, by the no-U-turn sampler; docs/nuts.md explains it.

- `centre` finds a Gaussian that is close to the posterior.
- `coordinates` turns that into a change of variables under which the posterior is nearly standard
  normal. It is a list of `stages`, recorded on a `tape`, and `posterior` adds the likelihood.
- `paths` makes one draw, `chains` tunes and runs the chains, and `sampler` decides how far.
- `diagnostics` and `rivals` judge the draws.
"""
