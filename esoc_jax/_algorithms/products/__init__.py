"""A product of cones, which one kernel takes whole."""
