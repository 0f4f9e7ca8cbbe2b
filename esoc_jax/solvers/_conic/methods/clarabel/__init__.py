"""Clarabel's view of a problem, for when the kernel asks for its answer."""
