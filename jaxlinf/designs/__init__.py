"""What a method may ask of the matrix A, and the ways of answering."""
