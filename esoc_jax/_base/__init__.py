"""What every part shares: numerics, shapes, settings and optional imports."""
