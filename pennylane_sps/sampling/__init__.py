"""Split times: the integrals behind a derivative, and the random draws that estimate them."""
