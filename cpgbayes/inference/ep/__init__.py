"""The posterior by expectation propagation (Minka 2001); docs/ep.md explains it.

The unknowns fall in two sets. The *latent* values are the random effects and the coefficients.
The *outer* parameters are the few that remain: those of the terms and the family's scalars.

| File | Job |
|---|---|
| `tilting` | One row's update, by Gauss-Hermite quadrature |
| `rows`, `coefficients` | What gets a site: rows of data, and priors that are not normal |
| `sweeps` | The latent values' Gaussian and the evidence, at given outer parameters |
| `outer`, `search`, `design` | The outer parameters, their mode, and points around it |
| `emulator`, `proposals`, `mixture` | Their posterior, and draws of the whole state |
| `skewness`, `diagnostics`, `fit` | When not to trust it; the method itself |
"""
