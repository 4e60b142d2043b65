"""Validated network tables and topology."""
