"""A design as named arrays, and back."""
