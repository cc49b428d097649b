"""The bytes of delimited text: their encoding, and the fast way through a regular file."""
