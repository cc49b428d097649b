"""One reader for each file format. `reader.py` chooses among them."""
