"""The evolutions with a fixed exponent, and the gates that they take on a device."""
