"""Order books: rebuilt from levels and orders, and read at their best prices."""
