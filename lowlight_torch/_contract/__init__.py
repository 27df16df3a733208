"""What a caller may pass: images, settings, the boundary that checks them, and the base module."""
