"""The flow equations: steady and in time, with and without inertia."""
