"""Scale factors, offsets and noise levels whose best values need no search."""
