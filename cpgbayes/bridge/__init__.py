"""Everything that touches a PyMC model, Bambi or ArviZ."""
