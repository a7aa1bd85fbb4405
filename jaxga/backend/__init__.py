"""Turning pure functions into compiled programs, and running those on devices."""
