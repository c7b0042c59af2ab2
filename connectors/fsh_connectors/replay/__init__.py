"""Replay of recorded messages: a feed's chunks go through each symbol's processor into a sink."""
