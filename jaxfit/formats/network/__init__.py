"""A reaction network from a file, built for its experiments: what PEtab and plain tables have in common."""
