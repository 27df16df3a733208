"""Video files, through the optional PyAV. Only `containers` may be imported without it."""
