"""Whether the input is good, and lined up as the kernels need it."""
