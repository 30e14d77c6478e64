"""Helpers that know no algorithm."""
