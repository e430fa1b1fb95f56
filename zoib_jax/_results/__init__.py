"""What users read: summaries, plots, the report and saved files."""
