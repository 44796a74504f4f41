"""`add_fold` and `totals` as Triton kernels. Only `backends` imports these, and only when asked."""
