"""Compiles for an NVIDIA GPU with no device, and executes the result on the CPU."""
