"""What users read: summaries, tables and their views."""
