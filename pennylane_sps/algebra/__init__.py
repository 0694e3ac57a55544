"""Operators as polynomials in the user's numbers."""
