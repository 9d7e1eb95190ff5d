"""What decides `success`: bounds on the optimum, evaluated on the user's own data."""
