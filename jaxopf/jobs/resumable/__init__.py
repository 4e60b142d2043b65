"""What `sweep` and `compare` share: a folder of rows that is filled in parts, and can resume."""
