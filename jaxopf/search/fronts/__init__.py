"""Searches for the trade-off between several terms, and the measures of what they find."""
