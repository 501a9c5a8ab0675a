"""Where a problem comes from, so that a command or a stored run can make it."""
