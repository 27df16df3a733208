"""Only keeps pickles of 0.2.0 opening."""

from collections import namedtuple

Watch = namedtuple("Watch", "luma cells past past_variance levels")
