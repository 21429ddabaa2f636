"""A plain NumPy back end that follows the equations. The others are held to it."""
