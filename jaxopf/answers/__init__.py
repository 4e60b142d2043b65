"""Typed results, their tables and their summaries."""
