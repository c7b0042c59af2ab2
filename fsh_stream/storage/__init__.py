"""How state is stored, so that every later release can open it."""
