"""Steer whole distributions with sliced optimal transport."""
