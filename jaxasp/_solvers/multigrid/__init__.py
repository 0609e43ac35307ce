"""Geometric multigrid: the cycle, its smoothers, and the moves between grids."""
