"""The two models, on arrays alone."""
