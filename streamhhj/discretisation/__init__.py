"""The hybrid method on a mesh: bases, cell matrices, loads and the divergence-free space."""
