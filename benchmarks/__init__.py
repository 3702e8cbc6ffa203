"""Speed against peers, and the simulation studies behind docs/validation.md."""
