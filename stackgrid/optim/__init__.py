"""Linear and mixed-integer programs as arrays, and the ways to build and solve them. It knows no electricity."""
