"""Applying an evolution to a batch of states: NumPy arrays in, NumPy arrays out.

States have the shape ``(dimension, batch, rest)``: the gate's own wires, the broadcasting axis,
and all other wires flattened. A batch of length one stands for "the same state in every circuit".
"""
