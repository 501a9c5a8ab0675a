"""Problems whose value comes from a Python function or an external command."""
