"""One file a method: its maths, its function, and a thin module that holds the settings."""
