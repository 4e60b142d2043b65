"""Every feature with every job, and the features that a paper would combine."""
