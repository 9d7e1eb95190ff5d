"""The paper's two sequential methods, in NumPy. Only `methods.py` knows of JAX.

Each is a generator of iterates (x, β, λ, lower bound). `driver.follow` decides when to stop.
"""
