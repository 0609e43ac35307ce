"""Kernels for an NVIDIA GPU: a thread for each trial.

kernel       a trial's jaxpr as a thread's program, and a batch's arrays as its buffers
launch       how the threads are started, on a GPU or one after another on a CPU
rehearsal    a few trials beside plain JAX, before a kernel is trusted
"""
