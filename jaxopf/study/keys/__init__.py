"""What a study states. These classes are the schema of a study file."""
