"""A study over time: its keys, its profiles, and what joins its periods."""
