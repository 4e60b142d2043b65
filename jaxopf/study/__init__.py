"""What a user states, and its assembly into a model."""
