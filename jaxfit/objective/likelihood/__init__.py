"""The objectives that users can name, the noise levels that they need, and the terms of their values."""
