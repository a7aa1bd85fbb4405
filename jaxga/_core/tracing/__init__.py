"""Knowing a user's function by what it computes now. docs/architecture.md explains the design."""
