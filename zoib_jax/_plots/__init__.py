"""Figures. They are returned, never shown, and pyplot is never touched."""
