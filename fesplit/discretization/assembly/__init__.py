"""The matrices, vectors and numbers that forms give."""
