"""Gap-gene circuits of the early Drosophila embryo."""
