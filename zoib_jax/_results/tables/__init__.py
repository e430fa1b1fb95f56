"""A result's table as text, Markdown, HTML or LaTeX."""
