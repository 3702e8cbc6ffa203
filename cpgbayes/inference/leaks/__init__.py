"""RLOL and RDLOL (Etienne et al.): the law of leaks, with gamma and beta effects of strata.

Given a stratum's total number of clumps N, its effects are conjugate. So its likelihood is one
sum over N, whose terms are also the posterior of N, and everything here is built on that sum.
"""
