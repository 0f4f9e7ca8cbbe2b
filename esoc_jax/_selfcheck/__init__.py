"""What `python -m esoc_jax` runs: a trial of the projection, and its timing."""
