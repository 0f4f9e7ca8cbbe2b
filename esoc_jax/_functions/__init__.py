"""What a user can call, and the one rule that differentiates it."""
