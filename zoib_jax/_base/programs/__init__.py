"""Compiled programs: their options, and how they are kept in memory and on disk."""
