"""What a fit of RLOL or RDLOL says of its strata."""
