"""Sample uncertain loads and generation, and find the margins that keep a risk."""
