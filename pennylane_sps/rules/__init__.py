"""The rules. Each writes the derivative of the state as a weighted sum of circuits."""
