"""Kernels that solve several problems of one shape at once, one in each lane of the vector unit.

No operation mixes lanes or reorders a sum. So a lane's result is the same to the last bit, however
many lanes there are and whatever the others hold.
"""
