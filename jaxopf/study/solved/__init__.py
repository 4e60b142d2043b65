"""From a candidate back to a grid's tables."""
