"""The metric tensor, from the same weighted circuits as the gradient."""
