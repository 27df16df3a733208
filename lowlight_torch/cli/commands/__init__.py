"""One file a command, and the table of their arguments, most of which they share."""
