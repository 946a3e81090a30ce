"""Saved fits and run folders."""
