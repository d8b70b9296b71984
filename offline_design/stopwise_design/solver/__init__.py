"""Solving the minimax Bellman equation (Theorems 7 to 9) for a table and a lower bound.

Each coordinate of z is the likelihood of the data under one adversary's laws. The multipliers are absorbed
into z, so that a test starts at z = (multipliers, weights) and the cost function solves

    rho(z, theta) = min(g(z), c . z + sup_q sum_x rho(z * q[:, x], next_theta[theta, x])),

where g(z) is the sum of the error coordinates less those of the hypothesis that has most, and c . z is the cost of
one observation. rho is concave, homogeneous and rising. Every approximation on the way to the lower bound
underestimates it. The table may rest on any heuristic, since the certificate has the last word.
"""
