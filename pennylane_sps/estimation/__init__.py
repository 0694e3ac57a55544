"""Values and gradients of any cost on a shot budget, with error bars."""
