"""What `jaxfit check` and `jaxfit doctor` find out."""
