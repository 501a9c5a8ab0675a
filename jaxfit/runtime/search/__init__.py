"""The loop of a search: its islands, their generations and their migration."""
