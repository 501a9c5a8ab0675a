"""Methods that are built from others: `auto`, multistart, and global searches with local ones inside."""
