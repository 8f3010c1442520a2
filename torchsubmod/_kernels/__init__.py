"""The sequential loops, as plain Python that numba compiles. They know nothing of torch.

A kernel takes arrays, alone or in named tuples, and writes only to those. It works on lanes: sets side by side, each
of which is a problem of a batch or a walker of a search. Indices are not checked.
"""
