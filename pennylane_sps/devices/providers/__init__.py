"""One file for each provider: what its machines accept, and how a job reaches them."""
