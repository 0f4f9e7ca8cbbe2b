"""How a device runs an operation. Each folder is one implementation."""
