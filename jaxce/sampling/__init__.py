"""Exact unconditional draws."""
