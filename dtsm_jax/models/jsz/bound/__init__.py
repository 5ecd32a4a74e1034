"""A lower bound on rates, which changes how the factors map to the yields."""
