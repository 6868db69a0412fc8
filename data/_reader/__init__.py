"""One reader in small parts: bytes to a grid, the grid to a long table, and its labels to a cube."""
