"""Measures the chirps that the grid of usual channels left unexplained, to tune the receiver to them.

The receiver must know a bandwidth to a few parts in ten thousand, so no grid can cover them all. This part
decodes nothing and lists no signal. It needs chirps that stand about as high as the noise.
"""
