"""The flags: what they are, how their values are read, and how messages name them."""
