"""The default algorithm: `search` runs it, `launcher` begins its local searches, and `triage` ends them."""
