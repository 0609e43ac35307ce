"""Batch sizes, memory, threads, devices and hosts."""
