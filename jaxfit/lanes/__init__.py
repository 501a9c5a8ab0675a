"""Runs a program that is written for one job on many jobs at once, one in each lane."""
