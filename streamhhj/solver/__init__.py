"""Direct and iterative solvers for the condensed, gauged stream-function system."""
