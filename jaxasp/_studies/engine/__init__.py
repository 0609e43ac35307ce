"""Run a study's trials.

trial          what one trial is: draw, filter, measure. Read it first
plan           the sizes to run them in, which memory_fit cuts to the memory
stacks         on an accelerator, a grid's points as one filter
runner         hands batches to threads, and their sums to ``sums/``
batch          the three stages for many trials at once, compiled
"""
