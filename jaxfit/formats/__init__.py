"""Problems and models in the files that users already have."""
