"""What models are lowered to: linear equations made of matrices times real functions of time."""
