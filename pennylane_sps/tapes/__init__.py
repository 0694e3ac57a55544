"""Tapes and operations with other values, and the functions that process their results."""
