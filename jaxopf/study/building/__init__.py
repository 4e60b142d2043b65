"""From a grid and a study's keys to the model's arrays."""
