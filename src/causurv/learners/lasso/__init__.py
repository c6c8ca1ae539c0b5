"""One elastic-net path solver for the logistic, Cox, grouped Cox, additive hazards and squared losses.

Gradients are exact. Steps come from coordinate descent on the working set's centred Gram matrix, which
bounds the curvature of all five losses and can be kept from one penalty to the next.
"""
