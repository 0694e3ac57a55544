"""Gradients on a shot budget, with error bars."""
