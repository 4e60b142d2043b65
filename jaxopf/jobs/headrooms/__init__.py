"""Hosting capacity and loadability: how much more a grid takes before a limit breaks."""
