"""From a lifted tape to the tapes that differentiate it, and from their results back."""
