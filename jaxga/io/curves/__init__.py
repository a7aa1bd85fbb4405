"""Measured curves in instruments' layouts."""
