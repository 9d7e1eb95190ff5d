"""From the arguments of a call to a checked, weighted and conditioned problem."""
