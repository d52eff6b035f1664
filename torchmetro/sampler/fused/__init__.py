"""The sweep on a CPU when every step is a redraw: one pass over each table, in Numba.

It takes the same random numbers as the torch sweep, and makes the same moves but for rounding.
"""
