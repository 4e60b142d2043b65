"""How good an answer is, and whether a published one is right."""
