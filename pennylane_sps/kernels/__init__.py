"""The numerical work: NumPy arrays in, NumPy arrays out, and nothing of PennyLane.

States have the shape ``(dimension, batch, rest)``: the wires that the gate acts on, the
broadcasting axis, and all other wires flattened. A batch of length one stands for the same state
in every circuit.
"""
