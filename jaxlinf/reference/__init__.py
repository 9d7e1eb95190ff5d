"""The paper's two sequential methods, in NumPy alone. Nothing in this folder imports JAX.

Each is a generator of iterates (x, β, λ, lower bound). `driver.follow` decides when to stop.
"""
