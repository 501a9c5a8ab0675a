"""PEtab problems, versions 1 and 2."""
