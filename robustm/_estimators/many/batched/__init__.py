"""Many responses on one design, fitted together. Arrays here have one row for each response.

`frame` holds the design, and `newton` minimises. `pilot` screens the responses and finds their
scales. `fit` chooses the threshold, and has `moderation` shrink the variances. `contrasts` tests,
with the allowance that `uneven` works out.
"""
