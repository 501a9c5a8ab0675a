"""The libraries that jaxfit is compared with: how to install them, and the workers that run them."""
