"""The problems and experiments of the papers whose methods jaxfit implements."""
