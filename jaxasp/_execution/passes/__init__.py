"""Passes from a program to a program with the same results. Each has one idea."""
