"""Messages as users write them (dicts, frames), checked and turned into records."""
