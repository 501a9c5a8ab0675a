"""Measurements on a GPU, and the stand-ins with which its kernels are checked on a machine without one."""
