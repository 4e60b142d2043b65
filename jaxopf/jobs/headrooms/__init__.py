"""How much more a grid takes before a limit breaks."""
