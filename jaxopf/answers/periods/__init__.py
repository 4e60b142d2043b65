"""What a result holds and shows of a study with periods."""
