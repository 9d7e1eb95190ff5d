"""Linear constraints on x: how they are stated, solved and certified."""
