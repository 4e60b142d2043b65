"""Tables of controls and scenarios, and tables as text."""
