"""The back ends, which keep arrays and launch kernels, and the choice between them."""
