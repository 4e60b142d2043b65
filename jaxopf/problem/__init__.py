"""Controls, objective terms, limits and their batch evaluation."""
