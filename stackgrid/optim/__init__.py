"""Linear, quadratic and mixed-integer programs as arrays, and the ways to solve them. It knows no electricity."""
