"""Working through many files: planning, claiming names, and keeping the device fed."""
