"""Text files and quantities, as people write them."""
