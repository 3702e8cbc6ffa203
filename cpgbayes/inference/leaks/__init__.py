"""RLOL and RDLOL (Etienne et al.): the law of leaks, with gamma and beta effects of strata.

A tow catches a Poisson number of clumps, whose *density* mu differs between strata by a gamma law
of shape a and rate b. A clump's weight is exponential with rate rho, which is gamma(c, d) over
strata; or its count is geometric with chance p, which is beta(c, d). The code calls rho or p the
stratum's *mark*, and (a, b, c, d) `theta`.

Given a stratum's total number of clumps N, its effects are conjugate. So its likelihood is one
sum over N, whose terms are also the posterior of N, and everything here is built on that sum:

- `coefficients` finds the part of each term that depends on the data alone;
- `sums` adds the terms up, and `survey` keeps as many of them as the parameters need;
- `marginal` gives the result to the optimiser, and `methods` has the fits;
- `mcem` and `proposal` are the paper's own algorithm, which simulates N.
"""
