"""The image maths that only the command needs. It works on one picture, and may read values."""
