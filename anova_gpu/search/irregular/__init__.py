"""What cosines cannot fit: jumps in a curve, and single values with effects of their own."""
