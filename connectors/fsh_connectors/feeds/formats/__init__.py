"""A reader for each vendor, and for tables of quotes, events and messages."""
